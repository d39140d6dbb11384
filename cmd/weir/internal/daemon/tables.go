package daemon

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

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

// perTable reads each "[TABLE=]VALUE". Those for all tables go first, so that
// one for a single table wins wherever it stands.
func perTable(flag string, texts []string, use func(table uint8, value string) error) error {
	for _, single := range []bool{false, true} {
		for _, text := range texts {
			number, value, named := strings.Cut(text, "=")
			table, err := strconv.ParseUint(strings.TrimSpace(number), 10, 8)
			switch {
			case named != single:
				continue
			case !named:
				err = use(flow.AllTables, strings.TrimSpace(text))
			case err != nil || table >= flow.Tables:
				err = fmt.Errorf("the table must be 0 to %d", flow.Tables-1)
			default:
				err = use(uint8(table), strings.TrimSpace(value))
			}
			if err != nil {
				return fmt.Errorf("%s %.60q: %w", flag, text, err)
			}
		}
	}
	return nil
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
	misses, err := ParseOnMiss(t.OnMiss)
	err = errors.Join(perTable("--table-size", t.Sizes, size), perTable("--evict", t.Evict, evict), err)
	return options, append(settings, misses...), err
}

// ParseOnMiss returns the changes that the values of --on-miss ask for.
func ParseOnMiss(texts []string) (settings []flow.Change, _ error) {
	err := perTable("--on-miss", texts, func(table uint8, value string) error {
		policy := slices.Index([]string{flow.MissDrop: "drop", flow.MissController: "controller", flow.MissContinue: "continue"}, value)
		if policy < 0 {
			return errors.New("give drop, controller or continue")
		}
		settings = append(settings, &flow.SetTable{Table: table, Miss: new(flow.MissPolicy(policy))})
		return nil
	})
	return settings, err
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
