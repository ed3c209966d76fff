package state

// Work is counted, not timed, so that it is the same on every run and a stalled
// thread is blamed on nobody. A unit is about 10 ns. It is no part of the state.
const (
	workOfAck    = 2
	workOfClaim  = 3 // to look its name up
	workOfListed = 5 // a row that a list looks at
)

// counted is a table that counts the visits to its rows. Whatever in a command
// grows with a bundle or a queue goes through the members, waiters or wants.
type counted[T any] struct {
	chained[T]
	visits int
}

// At is table.Array's.
func (t *counted[T]) At(i uint32) *T {
	t.visits++
	return t.chained.At(i)
}

// TakeWork returns the work done since it was last called, beyond what any command or read takes.
func (m *Machine) TakeWork() int {
	work := m.work + m.members.visits + m.waiters.visits + m.wants.visits
	m.work, m.members.visits, m.waiters.visits, m.wants.visits = 0, 0, 0, 0
	return work
}
