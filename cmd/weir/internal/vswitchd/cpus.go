package vswitchd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/big"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"weir/cmd/weir/internal/assembly"
	"weir/ctrl"
	"weir/dataplane"
	"weir/dataplane/flow"
)

// parseMask returns nil, for one worker that is not pinned, if there is no mask.
func parseMask(text string) (cpus []int, _ error) {
	if text == "" {
		return nil, nil
	}
	mask, ok := new(big.Int).SetString(strings.TrimPrefix(strings.ToLower(text), "0x"), 16)
	if !ok || mask.Sign() < 0 {
		return nil, fmt.Errorf("%.40q is not a hexadecimal number", text)
	}
	for cpu := range mask.BitLen() {
		if mask.Bit(cpu) == 1 {
			cpus = append(cpus, cpu)
		}
	}
	if len(cpus) > dataplane.MaxWorkers {
		return nil, fmt.Errorf("%d CPUs are over the limit of %d", len(cpus), dataplane.MaxWorkers)
	}
	return cpus, nil
}

// tryCPUs asks the kernel, since an isolated CPU is usable though the process was not started on it.
func tryCPUs(cpus []int) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread() // for good, so that the thread ends with this
		for _, cpu := range cpus {
			var set unix.CPUSet
			if set.Set(cpu); unix.SchedSetaffinity(0, &set) != nil {
				result <- fmt.Errorf("CPU %d cannot be used", cpu)
				return
			}
		}
		result <- nil
	}()
	return <-result
}

func (d *Daemon) newWorkers(cpus []int) (*assembly.Workers, error) {
	c := d.config.Dataplane
	c.CPUs, c.ReserveCPUs, c.CutForVeths = cpus, cpus != nil, true
	return assembly.NewWorkers(c, d.config.State)
}

// nextWorkers returns nil if the present workers are to stay. If there are none and those that are
// wanted cannot be made, it does without the mask, which would otherwise end every start of the daemon.
func (d *Daemon) nextWorkers(wanted []int) (_ *assembly.Workers, cpus []int, _ error) {
	if !d.refusal.isFresh() || !slices.Equal(wanted, d.refused) {
		next, err := d.newWorkers(wanted)
		if err == nil || d.workers == nil && wanted == nil {
			return next, wanted, err
		}
		d.refusal, d.refused = failure{err, time.Now()}, wanted
	}
	d.noteMask(d.refusal.err)
	if d.workers != nil {
		return nil, nil, nil
	}
	next, err := d.newWorkers(nil)
	return next, nil, err
}

func (d *Daemon) noteMask(err error) {
	d.notes.add("", "other_config:pmd-cpu-mask: "+err.Error()+"; the workers stay as they are")
}

// followCPUs makes the workers, and makes them anew when they are to be others.
// The bridges then start again, with their rules and connections.
func (d *Daemon) followCPUs(ctx context.Context) error {
	cpus, err := parseMask(d.setting("pmd-cpu-mask"))
	if err == nil && !slices.Equal(cpus, d.cpus) {
		err = tryCPUs(cpus)
	}
	if err != nil {
		d.noteMask(err)
		cpus = d.cpus
	}
	if d.workers != nil && slices.Equal(cpus, d.cpus) {
		return nil
	}
	next, cpus, err := d.nextWorkers(cpus)
	if next == nil {
		return err
	}
	old, contents := d.sorted(), map[*bridge][]flow.Change{}
	if d.workers != nil {
		d.log.Info("moving the workers", "cpus", cpus)
		d.listed.Store(new(listing))
		if d.workers.Stop(); d.config.State == "" {
			for _, b := range old {
				contents[b] = contentsOf(b.sw.Switch)
			}
			err = copyConnections(d.workers.Connections(), next.Connections())
		}
		if err := errors.Join(err, d.closeAll()); err != nil {
			d.log.Warn("the move of the workers has a fault", "error", err)
		}
	}
	d.workers, d.cpus, d.policy = next, cpus, d.config.Dataplane.ConnectionPolicy
	for _, was := range old {
		d.addBridge(ctx, d.db["Bridge"][was.row.ID])
		if b := d.bridges[was.row.ID]; b != nil {
			b.control, b.lastNumber = was.control, was.lastNumber
			b.configureTables()
			b.note(b.sw.Apply(contents[was]...))
		}
	}
	return nil
}

func copyConnections(from, to *dataplane.Connections) error {
	var saved bytes.Buffer
	n, err := from.Save(&saved)
	if err == nil && n > 0 {
		_, _, err = to.Restore(&saved)
	}
	return err
}

// contentsOf returns the changes that give an empty switch the rules of this one.
func contentsOf(sw *ctrl.Switch) (changes []flow.Change) {
	changes = append(changes, &flow.EditTLVs{Command: flow.EnsureTLVs, TLVs: sw.TLVs()})
	if layout := sw.Layout(); layout != nil {
		changes = append(changes, &flow.SetLayout{Layout: layout})
	}
	for _, m := range sw.Meters(flow.AllMeters) {
		changes = append(changes, &flow.AddMeter{Meter: m.Meter})
	}
	groups := sw.Groups(flow.AllGroups)
	for _, g := range groups { // all exist before any has its buckets, which may name others
		changes = append(changes, &flow.AddGroup{Group: flow.Group{ID: g.ID}})
	}
	for _, g := range groups {
		changes = append(changes, &flow.ModifyGroup{Group: g.Group})
	}
	for r := range sw.Rules(flow.Filter{Table: flow.AllTables}) {
		rule := r.Rule
		rule.Match, rule.Apply, rule.Write = slices.Clone(r.Match), slices.Clone(r.Apply), slices.Clone(r.Write)
		rule.Flags &^= flow.CheckOverlap
		changes = append(changes, &flow.AddRule{Rule: rule})
	}
	return changes
}
