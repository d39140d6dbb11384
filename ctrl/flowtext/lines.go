package flowtext

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"weir/ctrl/internal/typed"
)

// MaxLine is the most bytes that a line, or the text of one rule, may have.
const MaxLine = 1 << 20

var (
	errLongLine = fmt.Errorf("the line is over the limit of %d bytes", MaxLine)
	errNotText  = errors.New("the line has a zero byte, so this is not a text file")
)

// lines yields the lines of a file that say something, without their comments.
type lines struct {
	scanner *bufio.Scanner
	number  int    // of the line read last
	unread  string // that line, if it is to be read again
}

func newLines(r io.Reader) *lines {
	scanner := bufio.NewScanner(typed.Decoded(r))
	scanner.Buffer(make([]byte, 64<<10), MaxLine+len("\r\n"))
	scanner.Split(typed.SplitLines)
	return &lines{scanner: scanner}
}

// next returns io.EOF after the last line.
func (l *lines) next() (string, error) {
	if line := l.unread; line != "" {
		l.unread = ""
		return line, nil
	}
	for l.scanner.Scan() {
		l.number++
		if l.scanner.Err() != nil {
			return "", l.scanner.Err() // the line may be cut short
		}
		line := l.scanner.Text()
		switch {
		case len(line) > MaxLine:
			return "", errLongLine
		case strings.IndexByte(line, 0) >= 0:
			return "", errNotText
		}
		if line = tidy(line); line != "" && !isReplyHeader(line) {
			return line, nil
		}
	}
	l.number++
	switch err := l.scanner.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return "", errLongLine
	case err != nil:
		return "", err
	}
	return "", io.EOF
}

// colours are a terminal's escape sequences, as "ovs-ofctl --color" prints.
var colours = regexp.MustCompile(`\x1b\[[0-9;]*[mK]`)

func tidy(line string) string {
	for i := range len(line) {
		if line[i] >= 0x80 || line[i] == 0x1a || line[i] == 0x1b {
			line = typed.Typography.Replace(colours.ReplaceAllString(line, ""))
			break
		}
	}
	if strings.IndexByte(line, '#') >= 0 {
		for i := 0; i < len(line); i++ {
			switch line[i] {
			case '"':
				i = closingQuote(line, i)
			case '#':
				line = line[:i]
			}
		}
	}
	return strings.TrimSpace(line[skip(line, 0, separator):])
}

func hasPrefixFold(s, prefix string) bool {
	return len(s) >= len(prefix) && strings.EqualFold(s[:len(prefix)], prefix)
}

// isReplyHeader recognises the line with which ovs-ofctl starts each part of a dump.
func isReplyHeader(line string) bool {
	if !hasPrefixFold(line, "OFPST_") && !hasPrefixFold(line, "NXST_") {
		return false
	}
	line = strings.ToLower(line)
	return strings.Contains(line, " reply") && !strings.Contains(line, "error") && !strings.Contains(line, "actions=")
}
