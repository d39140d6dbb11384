package daemon

import (
	"errors"
	"fmt"
	"math"
	"strconv"

	"weir/cmd/weir/internal/pertable"
	"weir/ctrl"
	"weir/dataplane"
	"weir/dataplane/flow"
)

// Tables are the flags about table sizes, eviction, misses and loops.
type Tables struct {
	Sizes, Evict, OnMiss []string
	MaxLoops             int
	GotoLoops            bool
}

// parse completes config, and returns the switch's limits and first settings.
func (t *Tables) parse(config *dataplane.Config) (options ctrl.Options, settings []flow.Change, err error) {
	if t.MaxLoops < 1 || t.MaxLoops > math.MaxUint8 {
		return options, nil, fmt.Errorf("--max-loops %d: give 1 to %d", t.MaxLoops, math.MaxUint8)
	}
	config.MaxLoops, config.GotoLoops, options.TableSizes = t.MaxLoops, t.GotoLoops, map[uint8]int{}
	size := func(table uint8, value string) error {
		n, err := strconv.Atoi(value)
		switch {
		case err != nil || n < 1 || n > ctrl.MaxRules:
			return fmt.Errorf("give 1 to %d rules", ctrl.MaxRules)
		case table == flow.AllTables:
			options.TableSize = n
		default:
			options.TableSizes[table] = n
		}
		return nil
	}
	evict := func(table uint8, value string) (err error) {
		change := &flow.SetTable{Table: table, Evict: new(value != "off"), EvictBy: new(flow.EvictionKeys)}
		if settings = append(settings, change); *change.Evict {
			*change.EvictBy, err = flow.ParseEvictionKeys(value)
		}
		return err
	}
	misses, err := pertable.OnMiss("--on-miss", t.OnMiss)
	err = errors.Join(pertable.Each("--table-size", t.Sizes, size), pertable.Each("--evict", t.Evict, evict), err)
	return options, append(settings, misses...), err
}

// setUpTables puts the flags' settings in force before rule files load, and
// again over those of a restored state.
func (d *daemon) setUpTables(fill func() error) error {
	if len(d.tableSettings) == 0 {
		return fill()
	}
	if err := d.sw.Apply(d.tableSettings...); err != nil {
		return err
	}
	if err := fill(); err != nil || d.state == nil || d.state.IsNew() {
		return err
	}
	return d.sw.Apply(d.tableSettings...)
}
