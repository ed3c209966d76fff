package wire

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the vectors in testdata")

type object = map[string]any

// arguments names the fields that each kind of request has on the wire.
var arguments = map[Kind]string{
	Create: "name pool", Reserve: "holder ttl wait count names", ReserveAny: "holder ttl wait count pool",
	Confirm: "id holder", Release: "id holder", Withdraw: "id holder", Relinquish: "id holder",
	Extend: "id holder ttl", Enter: "id holder ttl", Transfer: "id holder to",
	Revoke: "id", Reclaim: "id", Drain: "name", Undrain: "name", Delete: "name",
	ReserveClaims: "holder ttl wait count claims", Lock: "holder ttl wait count claims",
	ReleasePart: "id holder count claims", Resize: "name capacity", Evict: "id",
	Hello: "min_version max_version", GetResource: "required_lsn name", GetPool: "required_lsn name",
	GetReservation: "required_lsn id", ListResources: "required_lsn cursor limit filter",
	ListReservations: "required_lsn cursor limit filter", ListPools: "required_lsn cursor limit filter",
	Await: "id", Watch: "from filter", Backup: "cursor", Cluster: "document",
}

// laterFields names the fields that version 2 adds. The vectors show them only where they are set.
var laterFields = strings.Fields("user any_user capacity resource claims evicted reduced lock counts oldest")

var wordBreak = regexp.MustCompile(`([a-z])([A-Z])`)

// describe turns a decoded value into what the vectors show of it.
func describe(value any) any {
	switch v := value.(type) {
	case OperationID:
		return hex.EncodeToString(v[:])
	case [16]byte:
		return hex.EncodeToString(v[:])
	case []byte:
		return string(v)
	case Names:
		names := []string{}
		for len(v) > 0 {
			var name []byte
			name, v = v.Next()
			names = append(names, string(name))
		}
		return names
	case Claims:
		claims := []object{}
		for len(v) > 0 {
			var c Claim
			c, v = v.Next()
			kind := [...]string{"whole", "amount", "shared", "any", "picked"}[c.Kind]
			claims = append(claims, object{"kind": kind, "amount": c.Amount, "name": string(c.Name)})
		}
		return claims
	case Acks:
		ranges := []object{}
		for len(v) > 0 {
			first, count, rest := v.Next()
			ranges, v = append(ranges, object{"first": describe(first), "count": count}), rest
		}
		return ranges
	case State:
		if v == 0 {
			return ""
		}
		return v.String()
	case *Chunk:
		return object{"total": v.Total, "data_hex": hex.EncodeToString(v.Data)}
	case Reservation:
		if v.ID == 0 {
			return nil
		}
	case Obstacle:
		if v.ID == 0 {
			return nil
		}
	case fmt.Stringer:
		return v.String()
	}
	v := reflect.Indirect(reflect.ValueOf(value))
	if v.Kind() != reflect.Struct {
		return value
	}
	fields := object{}
	for i := range v.NumField() {
		key := strings.ToLower(wordBreak.ReplaceAllString(v.Type().Field(i).Name, "${1}_$2"))
		if !slices.Contains(laterFields, key) || !v.Field(i).IsZero() {
			fields[key] = describe(v.Field(i).Interface())
		}
	}
	return fields
}

// decodeRequest describes a request as the decoders see it.
func decodeRequest(body []byte) (object, error) {
	kind := Kind(body[0])
	keys := strings.Fields(arguments[kind])
	var decoded interface{ Decode([]byte) error } = new(Query)
	if kind.IsWrite() {
		decoded, keys = new(Command), append(keys, "operation", "first_slot", "acks")
	}
	if err := decoded.Decode(body); err != nil {
		return nil, err
	}
	all, fields := describe(decoded).(object), object{}
	for _, key := range keys {
		fields[key] = all[key]
	}
	for _, key := range laterFields {
		if value, ok := all[key]; ok {
			fields[key] = value
		}
	}
	return fields, nil
}

// decodeReply reads body into a sample of the same shape as like.
func decodeReply(like *replySample, body []byte) (s replySample, err error) {
	if err := s.reply.Decode(body); err != nil {
		return s, err
	}
	another := func(r record) record { return reflect.New(reflect.TypeOf(r).Elem()).Interface().(record) }
	rest := s.reply.Rest
	switch {
	case s.reply.Code.IsFailure():
		s.message = string(rest)
	case like.welcome != nil:
		s.welcome = new(Welcome)
		err = s.welcome.Decode(rest)
	case like.outcome != nil:
		s.outcome = new(Outcome)
		err = s.outcome.Decode(rest)
	case like.chunk != nil:
		s.chunk = new(Chunk)
		err = s.chunk.Decode(rest)
	case like.record != nil:
		s.record = another(like.record)
		_, err = s.record.Decode(rest)
	case like.page != nil:
		s.page = new(Page)
		rest, err = s.page.Decode(rest)
		for i := 0; i < int(s.page.Count) && err == nil; i++ {
			s.records = append(s.records, another(like.records[i]))
			rest, err = s.records[i].Decode(rest)
		}
	}
	return s, err
}

func (s *replySample) fields() object {
	if s.reply.Code.IsFailure() {
		return object{"code": describe(s.reply.Code), "message": s.message}
	}
	fields := describe(s.reply).(object)
	delete(fields, "rest")
	switch {
	case s.welcome != nil:
		fields["welcome"] = describe(s.welcome)
	case s.outcome != nil:
		outcome := describe(s.outcome).(object)
		if outcome["obstacle"] == nil {
			delete(outcome, "obstacle")
		}
		fields["outcome"] = outcome
	case s.chunk != nil:
		fields["chunk"] = describe(s.chunk)
	case s.record != nil:
		fields["record"] = describe(s.record)
	case s.page != nil:
		records := []any{}
		for _, r := range s.records {
			records = append(records, describe(r))
		}
		fields["page"], fields["records"] = describe(s.page), records
	}
	return fields
}

type vector struct {
	Name      string `json:"name"`
	Kind      string `json:"kind"`
	RequestID uint32 `json:"request_id"`
	Fields    object `json:"fields"`
	Hex       string `json:"hex"`
}

func numbers(names *[256]string) map[string]int {
	m := map[string]int{}
	for i, name := range names {
		if name != "" {
			m[name] = i
		}
	}
	return m
}

// The hex comes from the encoders and the fields from the decoders, so the
// file pins both.
func TestGoldenVectors(t *testing.T) {
	kinds, codes, causes := kindNames, codeNames, causeNames
	kinds[Cluster] = "" // which is for the command line, and no client library need know
	checkVectors(t, "testdata/vectors-claims.json", claimRequestSamples(), claimReplySamples(), &kinds, &codes, &causes)
	clear(kinds[ReserveClaims : Evict+1])
	clear(codes[AmountOutOfRange : ResourceNotHeld+1])
	clear(causes[CauseResized:])
	checkVectors(t, "testdata/vectors-2.json", secondRequestSamples(), secondReplySamples(), &kinds, &codes, &causes)
	kinds[Enter], kinds[SetRules], kinds[Away], kinds[Back], codes[ReservationInUse], codes[StorageStalled] = "", "", "", "", "", ""
	checkVectors(t, "testdata/vectors.json", firstRequestSamples(), firstReplySamples(), &kinds, &codes, &causes)
	checkVectors(t, "testdata/vectors-cluster.json", clusterRequestSamples, clusterReplySamples, &kindNames, &codeNames, &causeNames)
}

func checkVectors(t *testing.T, path string, asked []requestSample, answered []replySample, kinds, codes, causes *[256]string) {
	var requests, replies []vector
	for i, s := range asked {
		id := uint32(70001 + i)
		frame := append(BeginFrame(nil, id), s.body()...)
		EndFrame(frame, 0)
		fields, err := decodeRequest(frame[HeaderSize:])
		if err != nil {
			t.Fatalf("%s: %v", s.name, err)
		}
		requests = append(requests, vector{s.name, s.kind().String(), id, fields, hex.EncodeToString(frame)})
	}
	for i, s := range answered {
		id := uint32(80001 + i)
		frame := s.frame(id)
		decoded, err := decodeReply(&s, frame[HeaderSize:])
		if err != nil {
			t.Fatalf("%s: %v", s.name, err)
		}
		replies = append(replies, vector{s.name, s.request.String(), id, decoded.fields(), hex.EncodeToString(frame)})
	}
	var keys []object
	for _, key := range []string{"order-7", "a", "clé-座-🎫", " spaced\n", strings.Repeat("k", 200)} {
		sum := sha256.Sum256([]byte(key))
		keys = append(keys, object{"key": key, "operation": hex.EncodeToString(sum[:16])})
	}
	got, err := json.MarshalIndent(object{
		"about":    `Each hex is a whole frame. A reply's kind is that of its request. "" stands for no name, or any state.`,
		"requests": requests, "replies": replies, "keys": keys,
		"kinds": numbers(kinds), "codes": numbers(codes), "states": numbers(&stateNames), "causes": numbers(causes),
	}, "", "  ")
	if err != nil {
		t.Fatal(err)
	}
	got = append(got, '\n')
	if *update {
		if err := os.WriteFile(path, got, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	want, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if !bytes.Equal(got, want) {
		t.Errorf("the encoding differs from %s; if that is meant, run this test with -update and review the difference", path)
	}
}

func TestEveryRequestHasVectors(t *testing.T) {
	asked, answered := map[Kind]bool{}, map[Kind]bool{}
	for _, s := range requestSamples() {
		asked[s.kind()] = true
	}
	for _, s := range replySamples() {
		answered[s.request] = true
	}
	for name, number := range numbers(&kindNames) {
		if kind := Kind(number); (kind.IsWrite() || kind >= Hello) && (!asked[kind] || !answered[kind]) {
			t.Errorf("%s lacks a request or a reply", name)
		}
	}
}
