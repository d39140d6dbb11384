package flow

import "iter"

// UsedMeter returns the meter that a valid action itself runs, or 0.
func (a *Action) UsedMeter() uint32 {
	switch a.Type {
	case ApplyMeter:
		return a.Arg
	case ToController:
		return ArgsOf[ControllerArgs](*a).Meter
	}
	return 0
}

// Ports yields the ports that a valid action itself names as places to send to.
func (a *Action) Ports() iter.Seq[uint32] {
	return func(yield func(uint32) bool) { a.eachPort(yield) }
}

func (a *Action) eachPort(yield func(uint32) bool) {
	switch a.Type {
	case Output:
		yield(a.Arg)
	case OutputTruncated:
		yield(ArgsOf[TruncateArgs](*a).Port)
	case Enqueue:
		yield(ArgsOf[EnqueueArgs](*a).Port)
	case Bundle, BundleLoad:
		for _, member := range ArgsOf[BundleArgs](*a).Members {
			if !yield(member) {
				return
			}
		}
	}
}

// Subfields returns the bits of the packet that a valid action's structured operand
// reads, and those that it writes, which may be none. A load names its whole field.
func (a *Action) Subfields() (read []Subfield, written Subfield) {
	reads := func(s Subfield) {
		if s.Bits != 0 {
			read = append(read, s)
		}
	}
	switch x := a.Args().(type) {
	case Subfield:
		if a.Type == StackPop {
			return nil, x
		}
		reads(x)
	case LoadArgs:
		written = Whole(x.Field)
	case MoveArgs:
		reads(x.From)
		written = x.To
	case OutputFieldArgs:
		reads(x.From)
	case MultipathArgs:
		written = x.To
	case BundleArgs:
		written = x.To
	case CheckLargerArgs:
		written = x.To
	case TrackArgs:
		reads(x.ZoneFrom)
	case LearnArgs:
		for _, s := range x.Specs {
			reads(s.From)
		}
		written = x.Result
	}
	return read, written
}

// fieldsUsed yields the packet's fields that a valid action reads or writes by name.
func (a *Action) fieldsUsed() iter.Seq[Field] {
	return func(yield func(Field) bool) {
		if a.Type == SetField {
			yield(a.Field)
		} else if a.Packed != "" {
			read, written := a.Subfields()
			for _, s := range read {
				if !yield(s.Field) {
					return
				}
			}
			if written.Bits != 0 {
				yield(written.Field)
			}
		}
	}
}
