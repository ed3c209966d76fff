package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/claims"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
	"github.com/allocdb/allocdb/executor"
	"github.com/allocdb/allocdb/internal/cluster"
	"github.com/allocdb/allocdb/log"
	"github.com/allocdb/allocdb/wire"
)

type walCmd struct {
	Dump  walDumpCmd  `cmd:"" help:"Print the log's commands and other records."`
	Stats walStatsCmd `cmd:"" help:"Sum up the log and the snapshots."`
}

type walDumpCmd struct {
	From       decimal `placeholder:"LSN" help:"Start at this LSN, or in a member's log at this entry (default: the oldest that is kept)."`
	Limit      uint64  `placeholder:"N" help:"Stop after this many lines."`
	PastDamage bool    `help:"Go on after damage, with every frame that is sound in itself."`
	folderFlags
}

func (c *walDumpCmd) Run(ctx context.Context) error {
	warnIfLive(c.Data)
	out := bufio.NewWriterSize(os.Stdout, 64<<10)
	_, err := withFolder(c.Data, func(f *executor.Folder) (struct{}, error) {
		if term.IsTerminal(os.Stdout) {
			f.Progress = nil // the lines themselves show it
		}
		options := executor.DumpOptions{From: uint64(c.From), Limit: uint64(c.Limit), PastDamage: c.PastDamage}
		return struct{}{}, f.Dump(ctx, options, func(r *executor.Record) error {
			if c.JSON {
				return writeRecordJSON(out, r)
			}
			return writeRecordText(out, r)
		})
	})
	if _, damaged := errors.AsType[*log.CorruptionError](err); damaged {
		err = withHint(&codedError{exitFailed, "corruption", err}, "--past-damage shows what can be read beyond it")
	}
	if flushErr := out.Flush(); err == nil {
		err = flushErr
	}
	return err
}

// logField is a named part of a record. Its value is a string, a list of them or of claims, or a number.
type logField struct {
	name  string
	value any
}

// recordFields gives a record's type, which for a command is its kind, and its arguments.
func recordFields(r *executor.Record) (string, []logField) {
	f := r.Frame
	switch {
	case r.Damaged:
		return "damaged", []logField{{"frame", f.Type.String()}, {"count", f.Count}}
	case r.Ballot != nil:
		b := r.Ballot
		return "ballot", []logField{{"member", cluster.FormatID(b.Member)}, {"term", b.Term}, {"vote", cluster.FormatID(b.Vote)}, {"commit", b.Commit}}
	case r.Change != nil:
		return r.Change.Step.String(), []logField{{"member", cluster.FormatID(r.Change.ID)}, {"address", r.Change.Address}}
	case f.Type == log.Replicated:
		return "new_term", nil
	case f.Type == log.Commands:
		return r.Command.Kind.String(), commandFields(r)
	case f.Type == log.Skip:
		return f.Type.String(), []logField{{"count", f.Count}}
	case f.Type == log.Marker:
		return f.Type.String(), []logField{{"snapshot_lsn", r.SnapshotLSN}}
	case f.Type == log.Clock:
		return f.Type.String(), []logField{
			{"wall", r.Wall.Format(time.RFC3339Nano)}, {"elapsed_seconds", r.Elapsed.Seconds()},
			{"boot_id", fmt.Sprintf("%x", r.BootID)}, {"lsns_at_risk", r.AtRisk},
		}
	}
	return f.Type.String(), nil
}

func commandFields(r *executor.Record) (fields []logField) {
	c, l := &r.Command, r.Limits
	if c.Kind == wire.SetLimits {
		fields = []logField{
			{"slot_seconds", l.SlotDuration.Seconds()}, {"max_resources", l.Resources}, {"max_reservations", l.Reservations},
			{"max_members", l.Members}, {"max_bundle_size", l.BundleSize}, {"max_operations", l.Operations},
			{"max_expiration_bucket", l.ExpirationBucket}, {"max_waiters", l.Waiters}, {"max_ttl_slots", l.TTLSlots},
			{"max_wait_slots", l.WaitSlots}, {"history_slots", l.HistorySlots}, {"retry_slots", l.RetrySlots},
		}
	}
	add := func(present bool, name string, value any) {
		if present {
			fields = append(fields, logField{name, value})
		}
	}
	var names []string
	for rest := c.Names; len(rest) > 0; {
		var name []byte
		name, rest = rest.Next()
		names = append(names, string(name))
	}
	var acknowledged int
	for rest := c.Acks; len(rest) > 0; {
		var count uint16
		_, count, rest = rest.Next()
		acknowledged += int(count)
	}
	add(c.Rules != 0, "rules_version", c.Rules)
	add(c.ID != 0, "id", c.ID)
	add(c.Kind == wire.Away && c.ID == 0, "waiters", "all")
	add(len(c.Name) > 0, "name", string(c.Name))
	add(names != nil, "resources", names)
	add(len(c.Claims) > 0, "claims", loggedClaims(c.Claims))
	add(c.Capacity != 0, "capacity", c.Capacity)
	add(len(c.Pool) > 0, "pool", string(c.Pool))
	add(c.Kind == wire.ReserveAny, "count", c.Count)
	add(len(c.Holder) > 0, "holder", string(c.Holder))
	add(len(c.To) > 0, "to", string(c.To))
	add(slices.Contains(withTTL, c.Kind), "ttl_slots", c.TTL)
	add(c.Wait != 0, "wait_slots", c.Wait)
	add(c.Kind == wire.Expire, "deadline_slot", c.Deadline)
	add(c.User != 0, "user", fmt.Sprintf("%016x", c.User)) // as a number, JSON readers would round it
	add(acknowledged > 0, "acknowledges", acknowledged)
	add(c.Kind.IsWrite() && c.Kind != wire.Acknowledge, "operation", fmt.Sprintf("%x", c.Operation))
	return fields
}

var withTTL = []wire.Kind{wire.Reserve, wire.ReserveAny, wire.ReserveClaims, wire.Lock, wire.Extend, wire.Enter}

func loggedClaims(rest wire.Claims) (all []allocdb.Claim) {
	for len(rest) > 0 {
		var c wire.Claim
		switch c, rest = rest.Next(); c.Kind {
		case wire.ClaimAmount:
			all = append(all, allocdb.Amount(string(c.Name), int(c.Amount)))
		case wire.ClaimShared:
			all = append(all, allocdb.Shared(string(c.Name)))
		case wire.ClaimAny:
			all = append(all, allocdb.AnyOf(string(c.Name), int(c.Amount)))
		default:
			all = append(all, allocdb.Whole(string(c.Name)))
		}
	}
	return all
}

func writeRecordText(out *bufio.Writer, r *executor.Record) error {
	kind, fields := recordFields(r)
	lsn := "-"
	if r.Frame.Count > 0 {
		lsn = fmt.Sprint(r.LSN)
	}
	switch {
	case r.Index != 0:
		fmt.Fprintf(out, "entry %-8d term %-4d %s", r.Index, r.Term, kind)
	case r.Ballot != nil:
		fmt.Fprintf(out, "%24s %s", "", kind)
	default:
		fmt.Fprintf(out, "%8s  slot %-8d %s", lsn, r.Frame.Slot, kind)
	}
	for _, field := range fields {
		switch v := field.value.(type) {
		case string:
			field.value = term.Name(v)
		case []string:
			for i, name := range v {
				v[i] = term.Name(name)
			}
			field.value = "[" + strings.Join(v, " ") + "]"
		case []allocdb.Claim:
			field.value = "[" + claims.Text(v) + "]"
		}
		fmt.Fprintf(out, " %s=%v", field.name, field.value)
	}
	return out.WriteByte('\n')
}

func writeRecordJSON(out *bufio.Writer, r *executor.Record) error {
	kind, own := recordFields(r)
	fields := []logField{{"type", kind}}
	switch {
	case r.Index != 0 && r.Frame.Type == log.Commands:
		fields = append(fields, logField{"index", r.Index}, logField{"term", r.Term}, logField{"elapsed_seconds", r.Elapsed.Seconds()})
	case r.Index != 0:
		fields = append(fields, logField{"index", r.Index}, logField{"term", r.Term})
	case r.Frame.Count > 0:
		fields = append(fields, logField{"lsn", r.LSN}, logField{"slot", r.Frame.Slot})
	case r.Ballot == nil:
		fields = append(fields, logField{"slot", r.Frame.Slot})
	}
	fields = append(fields, own...)
	fmt.Fprint(out, `{"result":"ok"`)
	for _, field := range append(fields, logField{"file", r.Frame.File}, logField{"offset", r.Frame.Offset}) {
		if all, ok := field.value.([]allocdb.Claim); ok {
			field.value = claims.Objects(all)
		}
		value, err := json.Marshal(field.value)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, `,"%s":%s`, field.name, value)
	}
	_, err := out.WriteString("}\n")
	return err
}

type walStatsCmd struct{ folderFlags }

type storeFileJSON struct {
	File  string `json:"file"`
	Bytes int64  `json:"bytes"`
	LSN   uint64 `json:"lsn"` // a segment's first, a snapshot's last
}

type walStatsJSON struct {
	Result       string            `json:"result"`
	StoreID      string            `json:"store_id"`
	FirstLSN     uint64            `json:"first_lsn"`
	LSN          uint64            `json:"lsn"`
	Slot         uint64            `json:"slot"`
	FirstIndex   uint64            `json:"first_index,omitempty"`
	LastIndex    uint64            `json:"last_index,omitempty"`
	End          string            `json:"end"`
	FileBytes    int64             `json:"file_bytes"`
	UsedBytes    int64             `json:"used_bytes"`
	PayloadBytes int64             `json:"payload_bytes"`
	LargestBatch uint32            `json:"largest_batch"`
	Frames       map[string]uint64 `json:"frames"`
	Commands     map[string]uint64 `json:"commands"`
	Segments     []storeFileJSON   `json:"segments"`
	Snapshots    []storeFileJSON   `json:"snapshots"`
	Live         bool              `json:"sidecar_running"`
	Damage       []damageJSON      `json:"damage"`
}

func (c *walStatsCmd) Run(ctx context.Context) error {
	live := warnIfLive(c.Data)
	s, err := withFolder(c.Data, func(f *executor.Folder) (*executor.LogStats, error) { return f.Stats(ctx) })
	if err != nil {
		return err
	}
	j := walStatsJSON{
		Result: "ok", StoreID: fmt.Sprintf("%x", s.Scan.Store), FirstLSN: s.Scan.Start.LSN + 1, LSN: s.Scan.End.LSN, Slot: s.Scan.End.Slot,
		End: s.Scan.Stop.String(), UsedBytes: s.Scan.Bytes, PayloadBytes: s.PayloadBytes, LargestBatch: s.LargestBatch,
		Frames: s.Frames, Commands: s.Commands, Segments: []storeFileJSON{}, Snapshots: []storeFileJSON{},
		FirstIndex: s.FirstIndex, LastIndex: s.LastIndex, Live: live, Damage: newDamageJSON(s.Damage),
	}
	if s.Damage != nil {
		j.Result, j.End = "corruption", "corruption"
	}
	var files reportLines
	for _, segment := range s.Segments {
		j.FileBytes += segment.Size
		j.Segments = append(j.Segments, storeFileJSON{segment.Path, segment.Size, segment.FirstLSN})
		files.add("segment    %s, %s, from LSN %d", segment.Path, term.Bytes(segment.Size), segment.FirstLSN)
	}
	for _, info := range s.Snapshots {
		j.Snapshots = append(j.Snapshots, storeFileJSON{info.Path, info.Size, info.LSN})
		files.add("snapshot   %s, %s, at LSN %d", info.Path, term.Bytes(info.Size), info.LSN)
	}
	var out reportLines
	out.add("store      %s", j.StoreID)
	if j.LastIndex != 0 {
		out.add("entries    %d to %d, of a cluster's member", j.FirstIndex, j.LastIndex)
	} else if j.LSN >= j.FirstLSN {
		out.add("LSNs       %d to %d, up to slot %d", j.FirstLSN, j.LSN, j.Slot)
	} else {
		out.add("LSNs       none yet after %d, at slot %d", j.LSN, j.Slot)
	}
	out.add("space      %s in files, %s used, %s of payload", term.Bytes(j.FileBytes), term.Bytes(j.UsedBytes), term.Bytes(j.PayloadBytes))
	out.add("frames     %s", tallyText(s.Frames))
	out.add("commands   %s", tallyText(s.Commands))
	out.add("batches    up to %s", counted(uint64(s.LargestBatch), "command"))
	out.add("end        %s", j.End)
	if s.Damage != nil {
		out.add("           %v", s.Damage)
	}
	return append(out, files...).finish(c.jsonFlag, j, s.Damage != nil)
}
