package wire

import "slices"

// The samples from which the vectors in testdata are made, a file for each protocol version.

type requestSample struct {
	name    string
	command *Command
	query   *Query
}

type record interface {
	Append([]byte) []byte
	Decode([]byte) ([]byte, error)
}

// A replySample has at most one of the things that a request adds to a result.
type replySample struct {
	name    string
	request Kind
	reply   Reply
	message string
	welcome *Welcome
	outcome *Outcome
	chunk   *Chunk
	record  record
	page    *Page
	records []record
}

var (
	sampleID = OperationID{0xfe, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 9, 10, 11, 12, 13, 14, 15, 16}
	seat     = []byte("seat-21A")
	gpus     = []byte("gpus")
	order    = []byte("order-7")
)

func namesOf(names ...string) (n Names) {
	for _, name := range names {
		n = AppendName(n, name)
	}
	return n
}

func requestSamples() []requestSample {
	return slices.Concat(firstRequestSamples(), secondRequestSamples(), claimRequestSamples(), clusterRequestSamples)
}

func replySamples() []replySample {
	return slices.Concat(firstReplySamples(), secondReplySamples(), claimReplySamples(), clusterReplySamples)
}

var (
	clusterRequestSamples = []requestSample{{name: "cluster", query: &Query{Kind: Cluster, Document: []byte("{}")}}}
	clusterReplySamples   = []replySample{{name: "cluster", request: Cluster, chunk: &Chunk{Total: 2, Data: []byte("{}")}}}
)

func secondRequestSamples() (samples []requestSample) {
	for _, c := range []Command{
		{Kind: Reserve, Holder: order, TTL: 6000, Count: 1, Names: namesOf("seat-21A")},
		{Kind: ReserveAny, Holder: order, TTL: 3000, Wait: 6000, Count: 2, Pool: gpus},
		{Kind: Enter, ID: 41, Holder: order, TTL: 3000},
		{Kind: Extend, ID: 41, Holder: order, TTL: 3000},
		{Kind: Confirm, ID: 41, Holder: order},
		{Kind: Release, ID: 41, Holder: order},
		{Kind: Relinquish, ID: 41, Holder: order},
		{Kind: Withdraw, ID: 41, Holder: order},
	} {
		c.Operation, c.FirstSlot, c.User = sampleID, 5_000_000_001, 1<<52+9
		samples = append(samples, requestSample{name: c.Kind.String() + " by a user", command: &c})
	}
	return append(samples, requestSample{name: "hello", query: &Query{Kind: Hello, MinVersion: 1, MaxVersion: 2}})
}

func secondReplySamples() []replySample {
	result := func(code Code) Reply { return Reply{Code: code, LSN: 1<<40 + 90, Slot: 5_000_000_002} }
	held := Reservation{ID: 41, Token: 43, Since: 5_000_000_001, Deadline: 5_000_003_002, State: StateReserved, Count: 1, Holder: order}
	timedOut := Reservation{ID: 41, Since: 5_000_000_001, State: StateTimedOut, Count: 1, Holder: order, Names: namesOf("seat-21A")}
	waiter := Obstacle{ID: 40, State: StateWaiting, Until: 5_000_009_000, Holder: []byte("order-6")}
	return []replySample{
		{name: "enter", request: Enter, reply: result(OK), outcome: &Outcome{Reservation: held}},
		{name: "enter while another user has it", request: Enter, reply: result(ReservationInUse),
			outcome: &Outcome{Obstacle: Obstacle{ID: 41, State: StateReserved, Until: 5_000_001_000, Holder: order}}},
		{name: "confirm once more", request: Confirm, reply: result(InvalidState),
			outcome: &Outcome{Obstacle: Obstacle{ID: 41, State: StateConfirmed, Holder: order}}},
		{name: "reserve behind a waiter", request: Reserve, reply: result(ResourceBusy), outcome: &Outcome{Index: 1, Obstacle: waiter}},
		{name: "await that timed out behind a waiter", request: Await, reply: result(WaitTimeout), outcome: &Outcome{Reservation: timedOut, Obstacle: waiter}},
	}
}

func firstRequestSamples() []requestSample {
	write := func(name string, c Command) requestSample {
		c.Operation, c.FirstSlot = sampleID, 5_000_000_001
		return requestSample{name: name, command: &c}
	}
	query := func(name string, q Query) requestSample { return requestSample{name: name, query: &q} }
	acks := Acks(nil).Append(sampleID.Add(3), 1).Append(sampleID.Add(10), 300)
	filter := Filter{State: StateReserved, Pool: gpus, Holder: order, Prefix: []byte("gpu-")}
	return []requestSample{
		write("create", Command{Kind: Create, Name: seat}),
		write("create in a pool", Command{Kind: Create, Name: []byte("gpu-é-座-🎫"), Pool: gpus}),
		write("reserve", Command{Kind: Reserve, Holder: order, TTL: 6000, Count: 1, Names: namesOf("seat-21A")}),
		write("reserve a bundle, waiting, with acknowledgements", Command{
			Kind: Reserve, Acks: acks, Holder: order, TTL: 1<<32 - 1, Wait: 70000, Count: 2, Names: namesOf("seat-21A", "seat-21B"),
		}),
		write("reserve_any", Command{Kind: ReserveAny, Holder: order, TTL: 3000, Wait: 6000, Count: 258, Pool: gpus}),
		write("confirm", Command{Kind: Confirm, ID: 1<<40 + 1, Holder: order}),
		write("release", Command{Kind: Release, ID: 1<<40 + 2, Holder: order}),
		write("extend", Command{Kind: Extend, ID: 1<<40 + 3, Holder: order, TTL: 3000}),
		write("transfer", Command{Kind: Transfer, ID: 1<<40 + 4, Holder: order, To: []byte("order-8")}),
		write("revoke", Command{Kind: Revoke, ID: 1<<40 + 5}),
		write("reclaim", Command{Kind: Reclaim, ID: 1<<40 + 6}),
		write("drain", Command{Kind: Drain, Name: seat}),
		write("undrain", Command{Kind: Undrain, Name: seat}),
		write("delete", Command{Kind: Delete, Name: seat}),
		write("withdraw", Command{Kind: Withdraw, ID: 1<<40 + 7, Holder: order}),
		write("relinquish", Command{Kind: Relinquish, ID: 1<<40 + 7, Holder: order}),
		{name: "acknowledge", command: &Command{Kind: Acknowledge, Acks: acks}},
		query("hello", Query{Kind: Hello, MinVersion: 1, MaxVersion: 1}),
		query("ping", Query{Kind: Ping}),
		query("get_resource", Query{Kind: GetResource, RequiredLSN: 77, Name: seat}),
		query("get_reservation", Query{Kind: GetReservation, RequiredLSN: 78, ID: 41}),
		query("get_pool", Query{Kind: GetPool, Name: gpus}),
		query("list_resources", Query{Kind: ListResources, RequiredLSN: 79, Cursor: 1<<33 + 5, Limit: 500, Filter: filter}),
		query("list_reservations", Query{Kind: ListReservations, Filter: Filter{State: StateWaiting}}),
		query("list_pools", Query{Kind: ListPools}),
		query("await", Query{Kind: Await, ID: 41}),
		query("watch", Query{Kind: Watch, From: EventPosition{LSN: 80, Index: 2}, Filter: filter}),
		query("status", Query{Kind: GetStatus}),
		query("health", Query{Kind: Health}),
		query("checkpoint", Query{Kind: Checkpoint}),
		query("backup", Query{Kind: Backup, Cursor: 262144}),
	}
}

func firstReplySamples() []replySample {
	result := func(code Code) Reply { return Reply{Code: code, LSN: 1<<40 + 90, Slot: 5_000_000_002} }
	ok := result(OK)
	replayed := ok
	replayed.Replayed = true
	in := func(state State) *Outcome {
		v := Reservation{ID: 41, Token: 43, Since: 5_000_000_001, State: state, Count: 2, Holder: order}
		if state == StateReserved || state == StateWaiting {
			v.Deadline = 5_000_006_001
		}
		if state == StateWaiting || state == StateTimedOut || state == StateWithdrawn {
			v.Token = 0
		}
		return &Outcome{Reservation: v}
	}
	granted, waiting := in(StateReserved), in(StateWaiting)
	granted.Reservation.Names, waiting.Reservation.Pool = namesOf("gpu-0", "gpu-1"), gpus
	held := &Resource{
		Version: 3, ReservationID: 41, Token: 43, Deadline: 5_000_006_001, Since: 5_000_000_001,
		Waiters: 2, State: StateReserved, Drained: true, Name: []byte("gpu-0"), Pool: gpus, Holder: order,
	}
	free := &Resource{Waiters: 1, State: StateAvailable, Earmarked: true, Name: seat}
	pool := &Pool{Total: 70000, Available: 69990, Held: 7, Drained: 3, Waiters: 2, Name: gpus}
	event := &Event{
		Position: EventPosition{LSN: 88, Index: 1}, Version: 4, ReservationID: 41, Token: 43,
		Cause: CauseExpired, State: StateAvailable, Name: []byte("gpu-0"), Pool: gpus, Holder: order,
	}
	return []replySample{
		{name: "hello", request: Hello, reply: ok, welcome: &Welcome{
			Version: 1, Store: [16]byte{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16}, SlotNanos: 10_000_000,
			RetryWindow: 30000, HistoryWindow: 3000, MaxTTL: 360000, MaxWait: 8640000, MaxBundleSize: 256, MaxCommandBytes: 65536,
		}},
		{name: "create", request: Create, reply: ok, outcome: &Outcome{}},
		{name: "create refused", request: Create, reply: result(AlreadyExists), outcome: &Outcome{}},
		{name: "reserve", request: Reserve, reply: ok, outcome: in(StateReserved)},
		{name: "reserve refused for its second name", request: Reserve, reply: result(ResourceBusy), outcome: &Outcome{Index: 1}},
		{name: "reserve replayed after it expired", request: Reserve, reply: replayed, outcome: in(StateExpired)},
		{name: "reserve replayed after it retired", request: Reserve, reply: replayed, outcome: &Outcome{Reservation: Reservation{ID: 41, State: StateRetired}}},
		{name: "reserve_any", request: ReserveAny, reply: ok, outcome: granted},
		{name: "reserve_any waiting", request: ReserveAny, reply: result(Waiting), outcome: waiting},
		{name: "confirm", request: Confirm, reply: ok, outcome: in(StateConfirmed)},
		{name: "release", request: Release, reply: ok, outcome: in(StateReleased)},
		{name: "extend", request: Extend, reply: ok, outcome: in(StateReserved)},
		{name: "transfer", request: Transfer, reply: ok, outcome: in(StateConfirmed)},
		{name: "revoke", request: Revoke, reply: ok, outcome: in(StateRevoking)},
		{name: "reclaim", request: Reclaim, reply: ok, outcome: in(StateRevoked)},
		{name: "drain", request: Drain, reply: ok, outcome: &Outcome{}},
		{name: "undrain", request: Undrain, reply: ok, outcome: &Outcome{}},
		{name: "delete", request: Delete, reply: ok, outcome: &Outcome{}},
		{name: "withdraw", request: Withdraw, reply: ok, outcome: in(StateWithdrawn)},
		{name: "relinquish", request: Relinquish, reply: ok, outcome: in(StateReleased)},
		{name: "acknowledge", request: Acknowledge, reply: ok, outcome: &Outcome{}},
		{name: "await granted", request: Await, reply: ok, outcome: granted},
		{name: "await timed out", request: Await, reply: result(WaitTimeout), outcome: in(StateTimedOut)},
		{name: "ping", request: Ping, reply: ok},
		{name: "health", request: Health, reply: ok},
		{name: "get_resource", request: GetResource, reply: ok, record: held},
		{name: "get_resource behind its fence", request: GetResource, reply: result(FenceNotApplied)},
		{name: "get_reservation", request: GetReservation, reply: ok, record: &granted.Reservation},
		{name: "get_pool", request: GetPool, reply: ok, record: pool},
		{name: "list_resources", request: ListResources, reply: ok, page: &Page{Cursor: 1<<33 + 9, Count: 2}, records: []record{held, free}},
		{name: "list_reservations", request: ListReservations, reply: ok, page: &Page{Count: 2}, records: []record{&granted.Reservation, &waiting.Reservation}},
		{name: "list_pools", request: ListPools, reply: ok, page: &Page{Count: 1}, records: []record{pool}},
		{name: "watch", request: Watch, reply: ok, page: &Page{Next: EventPosition{LSN: 88, Index: 2}, Count: 1}, records: []record{event}},
		{name: "watch with nothing new", request: Watch, reply: ok, page: &Page{Next: EventPosition{LSN: 91}}},
		{name: "watch lagged", request: Watch, reply: result(WatchLagged)},
		{name: "status", request: GetStatus, reply: ok, chunk: &Chunk{Total: 18, Data: []byte(`{"applied_lsn":90}`)}},
		{name: "checkpoint", request: Checkpoint, reply: ok, chunk: &Chunk{Total: 4096}},
		{name: "backup", request: Backup, reply: ok, chunk: &Chunk{Total: 4096, Data: []byte{0, 1, 254, 255}}},
		{name: "definite failure", request: Create, reply: Reply{Code: InvalidRequest}, message: "the resource name is empty"},
		{name: "indefinite failure", request: Confirm, reply: Reply{Code: EngineHalted}, message: "the log can't be written"},
	}
}

func (s *requestSample) kind() Kind {
	if s.command != nil {
		return s.command.Kind
	}
	return s.query.Kind
}

// optionalEnd is the size of the last field, if the request is whole without it.
func (s *requestSample) optionalEnd() int {
	switch c := s.command; {
	case c == nil && len(s.query.Resource) > 0:
		return 1 + len(s.query.Resource)
	case c == nil:
	case c.User != 0 && c.Kind.takesUser(), c.AnyUser:
		return userSize
	case c.Kind == Create && c.Capacity != 0:
		return capacitySize
	}
	return 0
}

func (s *requestSample) body() []byte {
	if s.command != nil {
		return s.command.Append(nil)
	}
	return s.query.Append(nil)
}

func (s *replySample) frame(id uint32) []byte {
	if s.reply.Code.IsFailure() {
		return AppendFailure(nil, id, s.reply.Code, s.message)
	}
	b := s.reply.Append(BeginFrame(nil, id))
	switch {
	case s.welcome != nil:
		b = s.welcome.Append(b)
	case s.outcome != nil:
		b = s.outcome.Append(b)
	case s.chunk != nil:
		b = s.chunk.Append(b)
	case s.record != nil:
		b = s.record.Append(b)
	case s.page != nil:
		b = s.page.Append(b)
		for _, r := range s.records {
			b = r.Append(b)
		}
	}
	EndFrame(b, 0)
	return b
}
