package flowtext

import (
	"fmt"
	"iter"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Error is a fault in flow text, or a switch's refusal of one of its lines.
type Error struct {
	File string // empty unless the text came from a Reader
	Line int    // counting from 1
	Word string // the text at fault, if it can be singled out
	Err  error  // what is wrong; a *flow.Error if the text parsed but is invalid
	Hint string // what to write instead
}

// longestQuote bounds how much of a word a message repeats.
const longestQuote = 80

func (e *Error) Error() string {
	var b strings.Builder
	if e.File != "" {
		fmt.Fprintf(&b, "%s:%d: ", e.File, e.Line)
	}
	if word := e.Word; word != "" {
		if len(word) > longestQuote {
			word = word[:longestQuote] + "..."
		}
		b.WriteString(strconv.Quote(word) + ": ")
	}
	b.WriteString(e.Err.Error())
	if e.Hint != "" {
		b.WriteString("; " + e.Hint)
	}
	return b.String()
}

func (e *Error) Unwrap() error { return e.Err }

// suggest returns a hint that names the choice closest to word, or otherwise
// if none is close.
func suggest(word, otherwise string, choices ...iter.Seq[string]) string {
	if len(word) > longestQuote {
		return otherwise
	}
	best, least := "", min(3, (len(word)+2)/3)
	for _, names := range choices {
		for name := range names {
			distance := levenshtein.ComputeDistance(strings.ToLower(word), strings.ToLower(name))
			if distance < least || distance == least && (best == "" || closer(word, name, best)) {
				best, least = name, distance
			}
		}
	}
	if best == "" {
		return otherwise
	}
	return fmt.Sprintf("did you mean %q?", best)
}

// closer breaks a tie between two names at one edit distance from word in
// favour of the one with more of its letters, as after swapping two.
func closer(word, a, b string) bool {
	shared := func(name string) (n int) {
		for _, letter := range word {
			if strings.ContainsRune(name, letter) {
				n++
			}
		}
		return n
	}
	return shared(a) > shared(b) || shared(a) == shared(b) && a < b
}
