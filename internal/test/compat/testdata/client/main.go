// Command client does what the command line would with the same words, and
// prints JSON lines. It uses only what the first release has.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"log"
	"os"
	"strconv"
	"strings"
	"time"

	allocdb "github.com/allocdb/allocdb/clients/go"
)

func main() {
	ctx := context.Background()
	db, err := allocdb.Dial(ctx, "", allocdb.WithTimeout(time.Minute))
	check(err)
	defer db.Close()

	var words []string
	flags := map[string]string{}
	for _, word := range os.Args[1:] {
		if flag, value, ok := strings.Cut(word, "="); ok {
			flags[flag] = value
		} else {
			words = append(words, word)
		}
	}
	last, holder := words[len(words)-1], flags["--holder"]
	id, _ := strconv.ParseUint(last, 10, 64)
	switch verb := words[0]; {
	case verb == "list" && last == "resources":
		showAll(db.ListResources(ctx, allocdb.Filter{Holder: holder}))
	case verb == "list" && last == "reservations":
		showAll(db.ListReservations(ctx, allocdb.Filter{Holder: holder}))
	case verb == "get" && words[1] == "resource":
		show(db.GetResource(ctx, last))
	case verb == "get" && words[1] == "reservation":
		show(db.GetReservation(ctx, id))
	case verb == "get":
		show(db.GetPool(ctx, last))
	case verb == "watch":
		from, _ := strconv.ParseUint(flags["--from"], 10, 64)
		showAll(db.Watch(ctx, allocdb.Filter{}, from))
	case verb == "reserve":
		show(db.Reserve(ctx, allocdb.Request{Resources: words[1:], Holder: holder, TTL: time.Hour, Key: flags["--key"]}))
	case verb == "extend":
		show(db.Extend(ctx, id, holder, time.Hour))
	case verb == "confirm":
		show(struct{}{}, db.Confirm(ctx, id, holder))
	case verb == "release":
		show(struct{}{}, db.Release(ctx, id, holder))
	default:
		log.Fatal("unknown command: ", words)
	}
}

func showAll[T any](records iter.Seq2[T, error]) {
	for record, err := range records {
		show(record, err)
	}
}

func show(record any, err error) {
	if refused := new(allocdb.RefusedError); errors.As(err, &refused) {
		fmt.Printf("{\"result\":%q}\n", refused.Code)
		return
	}
	check(err)
	text, err := json.Marshal(record)
	check(err)
	fields := map[string]any{"result": "ok"}
	decoder := json.NewDecoder(strings.NewReader(strings.Replace(string(text), `"ReservationID"`, `"reservation_id"`, 1)))
	decoder.UseNumber()
	check(decoder.Decode(&fields))
	check(json.NewEncoder(os.Stdout).Encode(fields))
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
