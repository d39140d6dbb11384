package dataplane

import "weir/dataplane/internal/pipeline"

// registry gives groups or meters the small indexes by which programs name them.
// E is what the writer keeps of one, and T what the workers get. An ID has its
// index from its first mention, so a draft may name it before it is set.
type registry[E, T any] struct {
	entries map[uint32]E
	indexes map[uint32]uint32
	free    []uint32
	drafts  map[uint32]*T // by index; nil for a removal
	removed []uint32
}

func (r *registry[E, T]) indexOf(id uint32) uint32 {
	index, known := r.indexes[id]
	if known {
		return index
	}
	if r.indexes == nil {
		r.entries, r.indexes = map[uint32]E{}, map[uint32]uint32{}
	}
	index = uint32(len(r.indexes))
	if last := len(r.free) - 1; last >= 0 {
		index, r.free = r.free[last], r.free[:last]
	}
	r.indexes[id] = index
	return index
}

func (r *registry[E, T]) draft(id uint32, next *T) {
	if r.drafts == nil {
		r.drafts = map[uint32]*T{}
	}
	r.drafts[r.indexOf(id)] = next
}

func (r *registry[E, T]) set(id uint32, entry E, next *T) {
	r.draft(id, next)
	r.entries[id] = entry
}

func (r *registry[E, T]) remove(id uint32) {
	r.draft(id, nil)
	delete(r.entries, id)
	r.removed = append(r.removed, id)
}

func (r *registry[E, T]) changed() bool { return len(r.drafts) > 0 }

// publish returns the directory with the drafts in it. A removed index can be
// reused at once, since every snapshot has its own directory.
func (r *registry[E, T]) publish(directory *pipeline.Directory[T]) *pipeline.Directory[T] {
	if !r.changed() {
		return directory
	}
	for _, id := range r.removed {
		_, back := r.entries[id]
		if index, known := r.indexes[id]; known && !back {
			r.free = append(r.free, index)
			delete(r.indexes, id)
		}
	}
	directory = directory.With(r.drafts)
	r.drafts, r.removed = nil, nil
	return directory
}
