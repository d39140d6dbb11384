package flow

import "slices"

// Bucket IDs, and the positions that stand in their place in a change.
const (
	MaxBucketID = 0xffffff00
	FirstBucket = 0xfffffffd
	LastBucket  = 0xfffffffe
	AllBuckets  = 0xffffffff // only to remove
)

// Refusals of buckets and of a Selection.
const (
	BadBucket     Code = 6<<16 | 12
	UnknownBucket Code = 6<<16 | 15
	BucketExists  Code = 6<<16 | 16
	BadSelection  Code = 14<<16 | 2 // OpenFlow's bad property value
)

type (
	// SetGroup is AddGroup or ModifyGroup, whichever applies.
	SetGroup struct{ Group }

	// InsertBuckets adds buckets to a group, whose type and Selection stay. Their
	// IDs must be new to it; where all are zero, each is its place in Buckets.
	InsertBuckets struct {
		ID       uint32
		Position uint32 // FirstBucket, LastBucket, or the ID of the bucket to follow
		Buckets  []Bucket
	}

	// RemoveBuckets takes one bucket out of a group, or all.
	RemoveBuckets struct {
		ID       uint32
		Position uint32 // FirstBucket, LastBucket, AllBuckets or a bucket's ID
	}
)

func (*SetGroup) change()      {}
func (*InsertBuckets) change() {}
func (*RemoveBuckets) change() {}

// Numbered returns a copy of buckets in which each has its ID spelt out.
func Numbered(buckets []Bucket) []Bucket {
	buckets = slices.Clone(buckets)
	if !slices.ContainsFunc(buckets, func(b Bucket) bool { return b.ID != 0 }) {
		for i := range buckets {
			buckets[i].ID = uint32(i)
		}
	}
	return buckets
}

// Edited returns what the change makes of a group. It shares g's actions, and is yet to be validated.
// It is for weir's own use.
func (c *InsertBuckets) Edited(g Group) (Group, error) {
	g.Buckets = Numbered(g.Buckets)
	added, at := Numbered(c.Buckets), 0
	if err := validateBucketIDs(added); err != nil {
		return g, err
	}
	switch c.Position {
	case FirstBucket:
	case LastBucket:
		at = len(g.Buckets)
	default:
		before, err := g.findBucket(c.Position)
		if err != nil {
			return g, err
		}
		at = before + 1
	}
	for _, b := range added {
		if _, err := g.findBucket(b.ID); err == nil {
			return g, Errorf(BucketExists, "group %d has a bucket with ID %d already; give the new one another bucket_id", g.ID, b.ID)
		}
	}
	g.Buckets = slices.Insert(g.Buckets, at, added...)
	return g, nil
}

// Edited is like InsertBuckets.Edited. It is for weir's own use.
func (c *RemoveBuckets) Edited(g Group) (Group, error) {
	switch g.Buckets = Numbered(g.Buckets); c.Position {
	case AllBuckets:
		g.Buckets = nil
	case FirstBucket:
		g.Buckets = g.Buckets[min(1, len(g.Buckets)):]
	case LastBucket:
		g.Buckets = g.Buckets[:max(len(g.Buckets)-1, 0)]
	default:
		at, err := g.findBucket(c.Position)
		if err != nil {
			return g, err
		}
		g.Buckets = slices.Delete(g.Buckets, at, at+1)
	}
	return g, nil
}

func (g *Group) findBucket(id uint32) (int, error) {
	if id > MaxBucketID {
		return 0, Errorf(BadBucket, "%#x is neither a bucket's ID nor a position that this change takes", id)
	}
	if at := slices.IndexFunc(g.Buckets, func(b Bucket) bool { return b.ID == id }); at >= 0 {
		return at, nil
	}
	return 0, Errorf(UnknownBucket, "group %d has no bucket with ID %d", g.ID, id)
}

func validateBucketIDs(buckets []Bucket) error {
	if !slices.ContainsFunc(buckets, func(b Bucket) bool { return b.ID != 0 }) {
		return nil
	}
	seen := make(map[uint32]bool, len(buckets))
	for _, b := range buckets {
		switch {
		case b.ID > MaxBucketID:
			return Errorf(BadBucket, "bucket ID %#x is reserved; the highest is %#x", b.ID, uint32(MaxBucketID))
		case seen[b.ID]:
			return Errorf(BadBucket, "two buckets have the ID %d", b.ID)
		}
		seen[b.ID] = true
	}
	return nil
}

func (s *Selection) validate(t GroupType) error {
	switch {
	case s.Method > SelectByDPHash:
		return Errorf(BadSelection, "selection method %d is unknown", s.Method)
	case s.Method != SelectByDefault && t != GroupSelect:
		return Errorf(BadSelection, "only a select group has a selection_method")
	case s.Method == SelectByDefault && s.Param != 0:
		return Errorf(BadSelection, "selection_method_param needs a selection_method")
	case s.Method != SelectByHash && len(s.Fields) > 0:
		return Errorf(BadSelection, "fields need selection_method=hash")
	}
	var seen [EveryFieldLimit]bool
	for _, term := range s.Fields {
		switch f := term.Field; {
		case !f.Known():
			return Errorf(BadField, "%v is not a field", f)
		case seen[f]:
			return Errorf(DuplicateField, "%v is hashed twice", f)
		case term.Mask.IsZero() || !term.Mask.AndNot(f.FullMask()).IsZero() || !term.Value.IsZero():
			return Errorf(BadMask, "%v is hashed under a mask within its %d bits, and has no value", f, f.Bits())
		}
		seen[term.Field] = true
	}
	return nil
}
