package flowtext_test

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"weir/ctrl/flowtext"
	"weir/ctrl/internal/ovstest"
)

var ruleSettings = regexp.MustCompile(`(table:\d+|priority=\d+|cookie:\w+|idle:\d+|hard:\d+)[ ,]*`)

// matchAndWords takes apart what ovs-ofctl prints of a flow-mod.
func matchAndWords(printed string) (match string, words []string) {
	match, actions, _ := strings.Cut(printed, "actions=")
	return strings.TrimSpace(ruleSettings.ReplaceAllString(match, "")), actionWords(actions)
}

func actionWords(actions string) []string {
	return strings.FieldsFunc(strings.ReplaceAll(actions, "strip_vlan", "pop_vlan"), func(c rune) bool { return strings.ContainsRune(",()", c) })
}

// What weir prints of a rule must be the same rule to ovs-ofctl, and be spelt as
// that spells it. Since its spelling depends on the version, any will do.
func TestSlowRulesArePrintedAsOVSPrintsThem(t *testing.T) {
	ovstest.EachFlowFile(t, func(t *testing.T, file ovstest.Flows) {
		var ours, matches, actions []string
		for _, line := range file.Rules {
			rule, err := flowtext.ParseRule(line)
			if err != nil {
				t.Fatalf("%s: %v", line, err)
			}
			ours = append(ours, flowtext.FormatRule(&rule))
			matches, actions = append(matches, flowtext.FormatMatch(rule.Match)), append(actions, flowtext.FormatInstructions(&rule.Instructions))
		}
		var theirs, again [][]string
		for _, v := range []int{3, 1, 0} {
			theirs, again = append(theirs, ovstest.Printed(t, ovstest.Versions[v], file.Rules)), append(again, ovstest.Printed(t, ovstest.Versions[v], ours))
		}
		for i, line := range file.Rules {
			newest := slices.IndexFunc(theirs, func(printed []string) bool { return printed[i] != "" })
			if newest < 0 || again[newest][i] != theirs[newest][i] {
				t.Errorf("%s\nweir: %s\n OVS: %s\nOVS of weir's: %s", line, ours[i], theirs[max(newest, 0)][i], again[max(newest, 0)][i])
			}
			var theirMatches, theirWords []string
			for _, printed := range theirs {
				match, words := matchAndWords(printed[i])
				theirMatches, theirWords = append(theirMatches, match), append(theirWords, words...)
			}
			foreign := slices.DeleteFunc(actionWords(actions[i]), func(word string) bool { return slices.Contains(theirWords, word) })
			if !slices.Contains(theirMatches, matches[i]) || len(foreign) > 0 {
				t.Errorf("%s\nweir: %s\nOVS has the matches %q, and not the words %q", line, ours[i], theirMatches, foreign)
			}
		}
		for _, line := range file.Groups {
			group, err := flowtext.ParseGroup(line)
			text := flowtext.FormatGroup(&group)
			got, want := ofctl(t, "", "-O", "OpenFlow15", "parse-group", text), ofctl(t, "", "-O", "OpenFlow15", "parse-group", line)
			if err != nil || len(want) != 1 || !slices.Equal(got, want) || strings.ReplaceAll(text, "weight:1,", "") != want[0] {
				t.Errorf("%s: %v\nweir: %s\n OVS: %s", line, err, text, want)
			}
		}
	})
}
