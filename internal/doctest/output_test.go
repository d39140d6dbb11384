package doctest

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

// varying is what differs from one run to the next. The first group of each stays.
var varying = []*regexp.Regexp{
	regexp.MustCompile(`(time[= ])[\d.]+ ?ms`),
	regexp.MustCompile(`(mdev = )[\d./]+`),
	regexp.MustCompile(`(^)\d\d:\d\d:\d\d\b`),
	regexp.MustCompile(`(n_packets=|n_bytes=)[1-9]\d*`),  // but a rule that is hit is not one that is not
	regexp.MustCompile(`( id=| reply_id=| expires=)\d+`), // of a connection
	regexp.MustCompile(`(^dropped: no_output )\d+`),
}

// counters are the headings of columns whose numbers vary, since hosts send frames unasked.
var counters = []string{"RX PACKETS", "TX PACKETS", "DROPPED", "PACKETS", "BYTES", "received", "sent", "bytes"}

var (
	columnGap = regexp.MustCompile(`  +`)
	number    = regexp.MustCompile(`^\d+$`)
)

// steady returns lines without what varies, and with single spaces.
func steady(lines []string) (result []string) {
	var headings []string
	for _, line := range lines {
		cells := columnGap.Split(strings.TrimSpace(line), -1)
		if len(cells) != len(headings) {
			headings = slices.Clone(cells)
		}
		for i, cell := range cells {
			if slices.Contains(counters, headings[i]) && number.MatchString(cell) {
				cells[i] = "#"
			}
		}
		line = strings.Join(strings.Fields(strings.Join(cells, " ")), " ")
		for _, pattern := range varying {
			line = pattern.ReplaceAllString(line, "${1}#")
		}
		result = append(result, line)
	}
	return result
}

// shows reports whether these lines of a page stand for the output.
func shows(shown []string, output string) bool {
	var pattern, printed strings.Builder
	for _, line := range steady(shown) {
		if start, cut := strings.CutSuffix(line, "..."); !cut {
			pattern.WriteString(regexp.QuoteMeta(line) + `\n`)
		} else if start != "" {
			pattern.WriteString(regexp.QuoteMeta(start) + `.*\n`)
		} else {
			pattern.WriteString(`(.*\n)*`)
		}
	}
	for _, line := range steady(slices.Collect(strings.Lines(output))) {
		printed.WriteString(line + "\n")
	}
	return regexp.MustCompile("^" + pattern.String() + "$").MatchString(printed.String())
}

func TestOnlyWhatVariesMayDiffer(t *testing.T) {
	const table = "PORT  STATE  RX PACKETS  MTU\n"
	for _, c := range []struct {
		shown, output string
		want          bool
	}{
		{"1 received, time 0ms", "1 received, time 12ms\n", true},
		{"1 received, time 0ms", "0 received, time 0ms\n", false},
		{"n_packets=3, actions=drop", "n_packets=41, actions=drop\n", true},
		{"n_packets=3, actions=drop", "n_packets=0, actions=drop\n", false},
		{table + "1  up  9  1500", table + "1     up    1234  1500\n", true},
		{table + "1  up  9  1500", table + "1  down  9  1500\n", false},
		{table + "1  up  9  1500", table + "1  up  9  9000\n", false},
		{"a\n...\nd", "a\nb\nc\nd\n", true},
		{"a\n...\nd", "a\nb\nc\n", false},
		{"weir ...", "weir 0.2.0\n", true},
		{"weir ...", "weir 0.2.0\nmore\n", false},
		{"a.c", "abc\n", false},
		{"a", "a\nb\n", false},
		{"a", "", false},
	} {
		if got := shows(strings.Split(c.shown, "\n"), c.output); got != c.want {
			t.Errorf("shows(%q, %q) = %t", c.shown, c.output, got)
		}
	}
}
