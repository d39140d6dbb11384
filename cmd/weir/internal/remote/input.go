package remote

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"weir/cmd/weir/internal/plain"
	"weir/ctrl/client"
	"weir/ctrl/flowtext"
	"weir/dataplane/flow"
)

// input is the changes in a command's arguments, each of which is a file, "-"
// for standard input, or flow text.
type input struct {
	readers []*flowtext.Reader
	names   []string // of each reader
	files   []*os.File
	// adapt, if set, may refuse a change or put another in its place.
	adapt func(flow.Change) (flow.Change, error)
}

func isSocket(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode()&fs.ModeSocket != 0
}

func (s *Session) openInput() (*input, error) {
	if len(s.args) == 0 {
		return nil, errors.New(`nothing to read; give a file, "-" for standard input, or the text itself`)
	}
	names, err := s.reading()
	if err != nil {
		return nil, err
	}
	in := new(input)
	for i, arg := range s.args {
		var text io.Reader
		name := arg
		if arg == "-" {
			text, name = s.in, "<standard input>"
		} else if file, err := os.Open(arg); err == nil {
			text, in.files = file, append(in.files, file)
		} else if strings.ContainsAny(arg, "=,") && !errors.Is(err, fs.ErrPermission) {
			text, name = strings.NewReader(arg), fmt.Sprintf("<argument %d>", i+1)
		} else {
			in.close()
			return nil, err
		}
		in.readers, in.names = append(in.readers, flowtext.NewReader(text, name, names...)), append(in.names, name)
	}
	return in, nil
}

func (in *input) close() {
	for _, file := range in.files {
		file.Close()
	}
}

func (in *input) changes(yield func(flow.Change, error) bool) {
	for _, r := range in.readers {
		for change, err := range r.Changes() {
			if err == nil && in.adapt != nil {
				change, err = in.adapt(change)
				err = r.Locate(r.Count()-1, err)
			}
			if !yield(change, err) {
				return
			}
		}
	}
}

func (in *input) count() (n int) {
	for _, r := range in.readers {
		n += r.Count()
	}
	return n
}

// warnOfEmptyFiles is for input that has been read. A failed export is more likely than a wish for nothing.
func (s *Session) warnOfEmptyFiles(in *input, removed int) {
	for i, r := range in.readers {
		if r.Count() == 0 && s.warn != nil {
			s.warn(&flowtext.Error{Err: fmt.Errorf("%s is empty%s", plain.Name(in.names[i]), removal(removed))})
		}
	}
}

func removal(rules int) string {
	switch rules {
	case 0:
		return ""
	case 1:
		return ", and 1 rule was removed"
	}
	return fmt.Sprintf(", and %d rules were removed", rules)
}

// locate adds the file and line to a switch's refusal.
func (in *input) locate(err error) error {
	refused, ok := errors.AsType[*client.ChangeError](err)
	if !ok {
		return err
	}
	index := refused.Index
	for _, r := range in.readers {
		if index < r.Count() {
			return r.Locate(index, refused.Err)
		}
		index -= r.Count()
	}
	return err
}
