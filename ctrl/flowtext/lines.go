package flowtext

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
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
	scanner := bufio.NewScanner(decoded(r))
	scanner.Buffer(make([]byte, 64<<10), MaxLine+len("\r\n"))
	scanner.Split(splitLines)
	return &lines{scanner: scanner}
}

// decoded returns r as UTF-8. Flow text starts with an ASCII character, so
// zero bytes give a wide encoding away even without a byte-order mark.
func decoded(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r)
	head, err := buffered.Peek(4)
	switch {
	case err != nil && (string(head) == "\xff\xfe" || string(head) == "\xfe\xff"):
		return failing{err} // an empty UTF-16 file
	case err != nil:
		return io.MultiReader(bytes.NewReader(head), failing{err})
	case head[2] == 0 && head[3] == 0:
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewDecoder().Reader(buffered)
	case head[0] == 0 && head[1] == 0:
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM).NewDecoder().Reader(buffered)
	case head[0] == 0xff && head[1] == 0xfe || head[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Reader(buffered)
	case head[0] == 0xfe && head[1] == 0xff || head[0] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Reader(buffered)
	}
	return buffered
}

type failing struct{ err error }

func (f failing) Read([]byte) (int, error) { return 0, f.err }

// splitLines ends a line at LF, CRLF or CR.
func splitLines(data []byte, atEOF bool) (advance int, line []byte, err error) {
	end := bytes.IndexAny(data, "\r\n")
	switch {
	case end < 0 && atEOF && len(data) > 0:
		return len(data), data, nil
	case end < 0 || data[end] == '\r' && end+1 == len(data) && !atEOF:
		return 0, nil, nil
	case bytes.HasPrefix(data[end:], []byte("\r\n")):
		return end + 2, data[:end], nil
	}
	return end + 1, data[:end], nil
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

// typography undoes what editors and web pages do to text: byte-order marks,
// unusual spaces, curly quotes, and the end-of-file mark of DOS.
var typography = strings.NewReplacer("\ufeff", "", "\u200b", "", "\u00a0", " ", "\u202f", " ", "\u3000", " ",
	"\u201c", `"`, "\u201d", `"`, "\x1a", "")

// colours are a terminal's escape sequences, as "ovs-ofctl --color" prints.
var colours = regexp.MustCompile(`\x1b\[[0-9;]*[mK]`)

func tidy(line string) string {
	for i := range len(line) {
		if line[i] >= 0x80 || line[i] == 0x1a || line[i] == 0x1b {
			line = typography.Replace(colours.ReplaceAllString(line, ""))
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
