package state

import "github.com/allocdb/allocdb/wire"

func (m *Machine) create(c *wire.Command) Result {
	i := m.findResource(c.Name)
	switch {
	case i != 0 && !m.resources.At(i).is(isLock):
		return Result{Code: wire.AlreadyExists}
	case i == 0 && m.resources.Len() >= m.limits.Resources:
		return Result{Code: wire.ResourceTableFull}
	case i == 0:
		i = m.newResource(c.Name)
	}
	r := m.resources.Mut(i)
	if r.traits &^= isLock; len(c.Pool) > 0 {
		p := m.findPool(c.Pool)
		if p == 0 {
			p = m.addPool(c.Pool)
		}
		m.join(r, p)
	}
	if c.Capacity != 0 {
		m.setCapacity(i, c.Capacity)
	}
	m.emit(wire.CauseCreated, r, m.holding(r))
	m.bringIn(i, r)
	return Result{}
}

// makeLock adds a resource that lasts while it is held or waited for; see offer.
func (m *Machine) makeLock(name []byte) uint32 {
	i := m.newResource(name)
	r := m.resources.Mut(i)
	r.traits |= isLock
	m.emit(wire.CauseCreated, r, m.holding(r))
	return i
}

// findCreated is findResource for the commands that don't see a lock's name.
func (m *Machine) findCreated(name []byte) uint32 {
	if i := m.findResource(name); !m.resources.At(i).is(isLock) {
		return i
	}
	return 0
}

func (m *Machine) resize(name []byte, capacity uint32) Result {
	i := m.findCreated(name)
	if i == 0 {
		return Result{Code: wire.ResourceNotFound}
	}
	if r := m.resources.At(i); capacity != m.stockOf(r).capacity() {
		m.setCapacity(i, capacity)
		m.emit(wire.CauseResized, r, m.holding(r))
		m.reprice(r)
		m.reopen(i)
		m.serveAll()
	}
	return Result{}
}

func (m *Machine) drain(name []byte) Result {
	i := m.findCreated(name)
	if i == 0 {
		return Result{Code: wire.ResourceNotFound}
	}
	r := m.resources.Mut(i)
	if r.is(isDrained) {
		return Result{}
	}
	earmarked := m.earmarked(r)
	m.clear(i, r)
	m.setDrained(r, true)
	m.relist(i, r)
	m.emit(wire.CauseDrained, r, m.holding(r))
	m.unsettled = m.rules.passOver() && (earmarked && r.pool != 0 || m.decides(r))
	m.serveAll()
	return Result{}
}

func (m *Machine) undrain(name []byte) Result {
	i := m.findCreated(name)
	if i == 0 {
		return Result{Code: wire.ResourceNotFound}
	}
	if r := m.resources.Mut(i); r.is(isDrained) {
		m.setDrained(r, false)
		m.emit(wire.CauseUndrained, r, m.holding(r))
		m.bringIn(i, r)
	}
	return Result{}
}

// bringIn passes on a resource that has just been made or undrained.
func (m *Machine) bringIn(i uint32, r *resource) {
	m.unsettled = m.rules.passOver() && m.decides(r)
	m.reopen(i)
	m.serveAll()
}

func (m *Machine) delete(name []byte) Result {
	i := m.findResource(name)
	if i == 0 {
		return Result{Code: wire.ResourceNotFound}
	}
	r := m.resources.At(i)
	if s := m.stockOf(r); r.reservation != 0 || s.holders.Len > 0 || s.queue.Len > 0 {
		return Result{Code: wire.ResourceBusy}
	}
	m.remove(i)
	return Result{}
}

// remove drops a resource that nobody holds or waits for.
func (m *Machine) remove(i uint32) {
	r := m.resources.Mut(i)
	m.emit(wire.CauseDeleted, r, m.holding(r))
	if r.is(isDrained) {
		m.setDrained(r, false)
	}
	if r.stock != 0 {
		m.stocks.Remove(r.stock)
	}
	p := r.pool
	m.nameBytes -= int64(int(r.name[0]) + len(m.poolName(p)))
	m.names.free(r.name[:])
	if m.resources.drop(m.listOf(r), i); p != 0 {
		m.pools.Mut(p).total--
		m.dropPoolIfUnused(p)
	}
}

func (m *Machine) newResource(name []byte) uint32 {
	i, _ := m.addResource(name, m.lsn)
	m.resources.index.Insert(hashName(name), i)
	m.resources.chain.Push(&m.others, i)
	return i
}

// addResource leaves it to the caller to index the row and put it on a list.
func (m *Machine) addResource(name []byte, created LSN) (uint32, *resource) {
	i, r := m.resources.Add()
	r.created = created
	m.names.set(r.name[:], name)
	m.nameBytes += int64(len(name))
	m.longestName = max(m.longestName, uint8(len(name)))
	return i, r
}

// join puts a resource that has no pool in pool p.
func (m *Machine) join(r *resource, p uint32) {
	r.pool = p
	m.nameBytes += int64(len(m.poolName(p)))
	row := m.pools.Mut(p)
	if row.total++; m.holding(r).state != 0 {
		row.held++
	}
}

func (m *Machine) setDrained(r *resource, drained bool) {
	if r.traits &^= isDrained; drained {
		r.traits |= isDrained
	}
	for at := range m.members.chain.All(m.stockOf(r).queue) {
		m.block(m.members.At(at).reservation, drained)
	}
	if r.pool != 0 {
		p := m.pools.Mut(r.pool)
		p.drained = step(p.drained, drained)
	}
}
