package top

import (
	"io"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/term"
)

// Control sequences of xterm, which all of today's terminals know.
const (
	enterScreen = "\x1b[?1049h\x1b[?25l\x1b[?7l" // the other screen, no cursor, no wrapping
	leaveScreen = "\x1b[?7h\x1b[?25h\x1b[?1049l"
	home        = "\x1b[H"
	clearLine   = "\x1b[2K"
	clearBelow  = "\x1b[J"
)

// screen is a terminal that top has taken over. A failed write to it has nowhere to be reported.
type screen struct {
	out     *os.File
	resized chan os.Signal
	restore func()

	lock    sync.Mutex
	content func(height int) []string // nil once closed
}

// openScreen calls quit when the user presses q or Ctrl-C.
func openScreen(in io.Reader, out *os.File, quit func()) *screen {
	s := &screen{out: out, resized: make(chan os.Signal, 1), restore: func() {}}
	if keys, ok := in.(*os.File); ok {
		if state, err := term.MakeRaw(int(keys.Fd())); err == nil {
			s.restore = func() { _ = term.Restore(int(keys.Fd()), state) }
			go awaitQuit(keys, quit)
		}
	}
	_, _ = out.WriteString(enterScreen)
	signal.Notify(s.resized, syscall.SIGWINCH)
	go func() {
		for range s.resized {
			s.draw()
		}
	}()
	return s
}

func awaitQuit(keys io.Reader, quit func()) {
	defer quit()
	for key := make([]byte, 1); ; {
		if _, err := keys.Read(key); err != nil || strings.Contains("qQ\x03\x04", string(key)) {
			return
		}
	}
}

func (s *screen) show(content func(height int) []string) {
	s.lock.Lock()
	s.content = content
	s.lock.Unlock()
	s.draw()
}

func (s *screen) draw() {
	s.lock.Lock()
	defer s.lock.Unlock()
	if s.content == nil {
		return
	}
	width, height, err := term.GetSize(int(s.out.Fd()))
	if err != nil || width == 0 || height == 0 {
		width, height = 80, 24
	}
	lines := s.content(height)
	for i, line := range lines {
		if runes := []rune(line); len(runes) >= width { // the last column stays free, or clearing would take it
			line = string(runes[:max(width-2, 0)]) + ">"
		}
		lines[i] = clearLine + line
	}
	_, _ = s.out.WriteString(home + strings.Join(lines, "\r\n") + clearBelow)
}

func (s *screen) close() {
	signal.Stop(s.resized)
	close(s.resized)
	s.show(nil)
	_, _ = s.out.WriteString(leaveScreen)
	s.restore()
}
