package wire

import "strconv"

// Kind says what a request asks for.
type Kind uint8

// Writes, which clients send and the log stores.
const (
	Create Kind = iota + 1
	Reserve
	ReserveAny
	Confirm
	Release
	Extend
	Transfer
	Revoke
	Reclaim
	Drain
	Undrain
	Delete
	Withdraw
	Acknowledge
	Relinquish
	Enter
	ReserveClaims
	Lock
	ReleasePart
	Resize
	Evict
)

// Internal commands, which only the sidecar itself may log.
const (
	Expire Kind = iota + 32
	TimeOut
	Abandon
	SetLimits
	SetRules
	Away
	Back
)

// Queries, which are never logged.
const (
	Hello Kind = iota + 64
	Ping
	GetResource
	GetReservation
	GetPool
	ListResources
	ListReservations
	ListPools
	Await
	Watch
	GetStatus
	Health
	Checkpoint
	Backup
	Cluster
)

var kindNames = [256]string{
	Create: "create", Reserve: "reserve", ReserveAny: "reserve_any", Confirm: "confirm",
	Release: "release", Extend: "extend", Transfer: "transfer", Revoke: "revoke",
	Reclaim: "reclaim", Drain: "drain", Undrain: "undrain", Delete: "delete",
	Withdraw: "withdraw", Acknowledge: "acknowledge", Relinquish: "relinquish", Enter: "enter",
	ReserveClaims: "reserve_claims", Lock: "lock", ReleasePart: "release_part", Resize: "resize", Evict: "evict",
	Expire: "expire", TimeOut: "time_out", Abandon: "abandon", SetLimits: "set_limits",
	SetRules: "set_rules", Away: "away", Back: "back",
	Hello: "hello", Ping: "ping", GetResource: "get_resource", GetReservation: "get_reservation",
	GetPool: "get_pool", ListResources: "list_resources", ListReservations: "list_reservations",
	ListPools: "list_pools", Await: "await", Watch: "watch", GetStatus: "status",
	Health: "health", Checkpoint: "checkpoint", Backup: "backup", Cluster: "cluster",
}

func (k Kind) String() string { return enumName(&kindNames, uint8(k), "kind") }

// IsWrite reports whether k is a command that a client may send.
func (k Kind) IsWrite() bool { return k >= Create && k <= Evict }

// takesUser reports whether a command of kind k may end with a user.
func (k Kind) takesUser() bool {
	const kinds = 1<<Reserve | 1<<ReserveAny | 1<<Confirm | 1<<Release | 1<<Extend | 1<<Withdraw | 1<<Relinquish |
		1<<ReserveClaims | 1<<Lock | 1<<ReleasePart
	return uint32(kinds)>>k&1 != 0
}

// Code is the result of a request. Its range gives its class, so a client can
// treat a code that it has never heard of correctly.
type Code uint8

// Results. Only OK and Waiting mean that a write changed something.
const (
	OK Code = iota
	Waiting
	OperationConflict
	OperationTableFull
	RetryWindowPassed
	AlreadyExists
	ResourceTableFull
	BundleTooLarge
	TTLOutOfRange
	ResourceNotFound
	ResourceBusy
	ReservationTableFull
	MemberTableFull
	ExpirationIndexFull
	ReservationNotFound
	ReservationRetired
	HolderMismatch
	ReservationExpired
	ReservationRevoked
	InvalidState
	Noop
	PoolNotFound
	PoolExhausted
	ResourceDrained
	WaitOutOfRange
	WaiterTableFull
	WaitTimeout
	WaitWithdrawn
	Quarantined
	FenceNotApplied
	CursorExpired
	WatchLagged
	ReservationInUse
	AmountOutOfRange
	ResourceNotHeld
)

// Definite failures: this attempt did nothing.
const (
	InvalidRequest Code = iota + 128
	CommandTooLarge
	Overloaded
	StorageFull
	SlotOverflow
	LSNExhausted
	PermissionDenied
	ShuttingDown
	Recovering
	UnsupportedVersion
	CheckpointFailed
	StorageStalled // of a probe, and never of a write
)

// Indefinite failures: the write may or may not have been logged.
const (
	StorageFailure Code = iota + 192
	EngineHalted
)

var codeNames = [256]string{
	OK: "ok", Waiting: "waiting", OperationConflict: "operation_conflict",
	OperationTableFull: "operation_table_full", RetryWindowPassed: "retry_window_passed",
	AlreadyExists: "already_exists", ResourceTableFull: "resource_table_full",
	BundleTooLarge: "bundle_too_large", TTLOutOfRange: "ttl_out_of_range",
	ResourceNotFound: "resource_not_found", ResourceBusy: "resource_busy",
	ReservationTableFull: "reservation_table_full", MemberTableFull: "member_table_full",
	ExpirationIndexFull: "expiration_index_full", ReservationNotFound: "reservation_not_found",
	ReservationRetired: "reservation_retired", HolderMismatch: "holder_mismatch",
	ReservationExpired: "reservation_expired", ReservationRevoked: "reservation_revoked",
	InvalidState: "invalid_state", Noop: "noop", PoolNotFound: "pool_not_found",
	PoolExhausted: "pool_exhausted", ResourceDrained: "resource_drained",
	WaitOutOfRange: "wait_out_of_range", WaiterTableFull: "waiter_table_full",
	WaitTimeout: "wait_timeout", WaitWithdrawn: "wait_withdrawn", Quarantined: "quarantined",
	FenceNotApplied: "fence_not_applied", CursorExpired: "cursor_expired", WatchLagged: "watch_lagged",
	ReservationInUse: "reservation_in_use", AmountOutOfRange: "amount_out_of_range", ResourceNotHeld: "resource_not_held",

	InvalidRequest: "invalid_request", CommandTooLarge: "command_too_large",
	Overloaded: "overloaded", StorageFull: "storage_full", SlotOverflow: "slot_overflow",
	LSNExhausted: "lsn_exhausted", PermissionDenied: "permission_denied",
	ShuttingDown: "shutting_down", Recovering: "recovering",
	UnsupportedVersion: "unsupported_version", CheckpointFailed: "checkpoint_failed",
	StorageStalled: "storage_stalled",

	StorageFailure: "storage_failure", EngineHalted: "engine_halted",
}

func (c Code) String() string { return enumName(&codeNames, uint8(c), "code") }

// IsFailure reports whether the request never reached the state machine's answer.
func (c Code) IsFailure() bool { return c >= InvalidRequest }

// IsIndefinite reports whether a write may have taken effect all the same.
func (c Code) IsIndefinite() bool { return c >= StorageFailure }

// State is the state of a resource or a reservation. Zero, in a filter, matches any.
type State uint8

// A resource is available, reserved, confirmed or revoking.
const (
	StateAvailable State = iota + 1
	StateReserved
	StateConfirmed
	StateRevoking
	StateWaiting
	StateReleased
	StateExpired
	StateRevoked
	StateTimedOut
	StateWithdrawn
	StateRetired // in a replayed reply: the reservation has left the history
	StateDrained // in a resource filter: drained, whatever its state
)

var stateNames = [256]string{
	StateAvailable: "available", StateReserved: "reserved", StateConfirmed: "confirmed",
	StateRevoking: "revoking", StateWaiting: "waiting", StateReleased: "released",
	StateExpired: "expired", StateRevoked: "revoked", StateTimedOut: "timed_out",
	StateWithdrawn: "withdrawn", StateRetired: "retired", StateDrained: "drained",
}

func (s State) String() string { return enumName(&stateNames, uint8(s), "state") }

// Cause says why a watched resource changed.
type Cause uint8

// The causes of events.
const (
	CauseCreated Cause = iota + 1
	CauseReserved
	CauseConfirmed
	CauseReleased
	CauseExpired
	CauseRevoked
	CauseReclaimed
	CauseExtended
	CauseTransferred
	CauseDrained
	CauseUndrained
	CauseDeleted
	CauseResized
	CauseEvicted
)

var causeNames = [256]string{
	CauseCreated: "created", CauseReserved: "reserved", CauseConfirmed: "confirmed",
	CauseReleased: "released", CauseExpired: "expired", CauseRevoked: "revoked",
	CauseReclaimed: "reclaimed", CauseExtended: "extended", CauseTransferred: "transferred",
	CauseDrained: "drained", CauseUndrained: "undrained", CauseDeleted: "deleted",
	CauseResized: "resized", CauseEvicted: "evicted",
}

func (c Cause) String() string { return enumName(&causeNames, uint8(c), "cause") }

func enumName(names *[256]string, v uint8, what string) string {
	if names[v] == "" {
		return what + "_" + strconv.Itoa(int(v))
	}
	return names[v]
}
