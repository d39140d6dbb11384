// Package pertable reads the flags that give a value to one table or to all, so
// that weir run, weir trace and weir check take them alike.
package pertable

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"weir/dataplane/flow"
)

// Each reads each "[TABLE=]VALUE". Those for all tables go first, so that
// one for a single table wins wherever it stands.
func Each(flag string, texts []string, use func(table uint8, value string) error) error {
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

// OnMiss returns the changes that the values of --on-miss ask for, each a *flow.SetTable.
func OnMiss(flag string, texts []string) (settings []flow.Change, _ error) {
	err := Each(flag, texts, func(table uint8, value string) error {
		policy := slices.Index([]string{flow.MissDrop: "drop", flow.MissController: "controller", flow.MissContinue: "continue"}, strings.ToLower(value))
		if policy < 0 {
			return errors.New("give drop, controller or continue")
		}
		settings = append(settings, &flow.SetTable{Table: table, Miss: new(flow.MissPolicy(policy))})
		return nil
	})
	return settings, err
}
