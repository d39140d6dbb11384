// Package typed reads text as people type and save it, for every file format:
// encodings, line ends, typography, and guesses at misspelt words.
package typed

import (
	"bufio"
	"bytes"
	"io"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Decoded returns r as UTF-8. Our formats start with an ASCII character, so
// zero bytes give a wide encoding away even without a byte-order mark.
func Decoded(r io.Reader) io.Reader {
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

// SplitLines ends a line at LF, CRLF or CR.
func SplitLines(data []byte, atEOF bool) (advance int, line []byte, err error) {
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

// Typography undoes what editors and web pages do to text: byte-order marks,
// unusual spaces, curly quotes, and the end-of-file mark of DOS.
var Typography = strings.NewReplacer("\ufeff", "", "\u200b", "", "\u00a0", " ", "\u202f", " ", "\u3000", " ",
	"\u201c", `"`, "\u201d", `"`, "\x1a", "")
