package flowtext

import (
	"fmt"
	"strconv"
	"strings"

	"weir/ctrl/internal/typed"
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

var suggest = typed.Suggest
