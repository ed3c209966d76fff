package main

import (
	"fmt"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/claims"
	"github.com/allocdb/allocdb/cmd/allocdb-sidecar/internal/term"
)

const resultOK = "ok"

// A view is how one kind of record is printed.
type view[T any] struct {
	plural  string
	columns []string
	key     func(T) string // what a table is sorted by
	row     func(T) []string
	json    func(T) any

	// A table has the extra columns, after the others, only if one of its records
	// needs them. So a store of plain resources has narrow tables.
	extraColumns []string
	extra        func(T) (cells []string, needed bool)
}

// orNull makes a JSON null of a zero value.
func orNull[T comparable](v T) *T {
	var zero T
	if v == zero {
		return nil
	}
	return &v
}

// secondsIf is d in seconds, or null if it has no meaning.
func secondsIf(meant bool, d time.Duration) any {
	if !meant {
		return nil
	}
	return float64(d.Microseconds()) / 1e6
}

func durationIf(meant bool, d time.Duration) string {
	if !meant {
		return "-"
	}
	return term.Duration(d)
}

func numberOrDash(n uint64) string {
	if n == 0 {
		return "-"
	}
	return fmt.Sprint(n)
}

func hasDeadline(s allocdb.State) bool { return s == allocdb.Reserved || s == allocdb.Waiting }

// plainCounts reports whether a resource's counts say no more than its state does.
func plainCounts(capacity, used, holders int) bool {
	return capacity <= 1 && used == holders && used <= 1
}

var resourceView = view[allocdb.Resource]{
	plural:  "resources",
	columns: []string{"NAME", "POOL", "STATE", "HOLDER", "RESERVATION", "AGE", "TIME LEFT", "WAITERS"},
	key:     func(r allocdb.Resource) string { return r.Name },
	row: func(r allocdb.Resource) []string {
		state := string(r.State)
		if r.Drained {
			state += ",drained"
		}
		if r.Earmarked {
			state += ",earmarked"
		}
		if r.Lock {
			state += ",lock"
		}
		return []string{
			term.Name(r.Name), term.Name(r.Pool), state, term.Name(r.Holder), numberOrDash(r.ReservationID),
			durationIf(r.ReservationID != 0, r.Age), durationIf(hasDeadline(r.State), r.TimeLeft), fmt.Sprint(r.Waiters),
		}
	},
	extraColumns: []string{"CAPACITY", "USED", "HOLDERS"},
	extra: func(r allocdb.Resource) ([]string, bool) {
		return []string{fmt.Sprint(r.Capacity), fmt.Sprint(r.Used), fmt.Sprint(r.Holders)}, !plainCounts(r.Capacity, r.Used, r.Holders)
	},
	json: func(r allocdb.Resource) any {
		return struct {
			Result        string        `json:"result"`
			Name          string        `json:"name"`
			Pool          *string       `json:"pool"`
			State         allocdb.State `json:"state"`
			Version       uint64        `json:"version"`
			Drained       bool          `json:"drained"`
			Earmarked     bool          `json:"earmarked"`
			Waiters       int           `json:"waiters"`
			ReservationID *uint64       `json:"reservation_id"`
			Token         *uint64       `json:"token"`
			Holder        *string       `json:"holder"`
			Age           any           `json:"age_seconds"`
			TimeLeft      any           `json:"time_left_seconds"`
			LSN           uint64        `json:"lsn"`
			Capacity      int           `json:"capacity"`
			Used          int           `json:"used"`
			Holders       int           `json:"holders"`
			Lock          bool          `json:"lock"`
		}{
			resultOK, r.Name, orNull(r.Pool), r.State, r.Version, r.Drained, r.Earmarked, r.Waiters,
			orNull(r.ReservationID), orNull(r.Token), orNull(r.Holder),
			secondsIf(r.ReservationID != 0, r.Age), secondsIf(hasDeadline(r.State), r.TimeLeft), r.LSN,
			r.Capacity, r.Used, r.Holders, r.Lock,
		}
	},
}

type reservationJSON struct {
	Result    string          `json:"result"`
	ID        uint64          `json:"id"`
	Token     *uint64         `json:"token"`
	State     allocdb.State   `json:"state"`
	Holder    string          `json:"holder"`
	Resources []string        `json:"resources,omitempty"`
	Pool      string          `json:"pool,omitempty"`
	Count     int             `json:"count"`
	Age       any             `json:"age_seconds"`
	TimeLeft  any             `json:"time_left_seconds"`
	Replayed  *bool           `json:"replayed,omitempty"`
	LSN       uint64          `json:"lsn"`
	Claims    []claims.Object `json:"claims,omitempty"`
	Evicted   bool            `json:"evicted"`
}

func newReservationJSON(r allocdb.Reservation) reservationJSON {
	return reservationJSON{
		resultOK, r.ID, orNull(r.Token), r.State, r.Holder, r.Resources, r.Pool, r.Count,
		secondsIf(r.State != allocdb.Retired, r.Age), secondsIf(hasDeadline(r.State), r.TimeLeft), nil, r.LSN,
		claims.Objects(claims.Of(r)), r.Evicted,
	}
}

var reservationView = view[allocdb.Reservation]{
	plural:  "reservations",
	columns: []string{"ID", "STATE", "HOLDER", "TOKEN", "AGE", "TIME LEFT", "RESOURCES"},
	key:     func(r allocdb.Reservation) string { return fmt.Sprint(r.ID) },
	row: func(r allocdb.Reservation) []string {
		return []string{
			fmt.Sprint(r.ID), reservationState(r), term.Name(r.Holder), numberOrDash(r.Token),
			term.Duration(r.Age), durationIf(hasDeadline(r.State), r.TimeLeft), claims.Text(claims.Of(r)),
		}
	},
	json: func(r allocdb.Reservation) any { return newReservationJSON(r) },
}

func reservationState(r allocdb.Reservation) string {
	if r.Evicted {
		return string(r.State) + ",evicted"
	}
	return string(r.State)
}

var poolView = view[allocdb.Pool]{
	plural:  "pools",
	columns: []string{"NAME", "TOTAL", "AVAILABLE", "HELD", "DRAINED", "WAITERS"},
	key:     func(p allocdb.Pool) string { return p.Name },
	row: func(p allocdb.Pool) []string {
		return []string{
			term.Name(p.Name), fmt.Sprint(p.Total), fmt.Sprint(p.Available), fmt.Sprint(p.Held),
			fmt.Sprint(p.Drained), fmt.Sprint(p.Waiters),
		}
	},
	json: func(p allocdb.Pool) any {
		return struct {
			Result    string `json:"result"`
			Name      string `json:"name"`
			Pool      string `json:"pool"`
			Total     int    `json:"total"`
			Available int    `json:"available"`
			Held      int    `json:"held"`
			Drained   int    `json:"drained"`
			Waiters   int    `json:"waiters"`
			LSN       uint64 `json:"lsn"`
		}{resultOK, p.Name, p.Name, p.Total, p.Available, p.Held, p.Drained, p.Waiters, p.LSN}
	},
}
