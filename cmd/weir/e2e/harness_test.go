package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"weir/ring/netlab"
	"weir/ring/netlab/labtest"
)

var (
	must       = labtest.Must
	eventually = labtest.Eventually

	weirPath string
	launches atomic.Int32
)

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "weir-e2e")
	if err == nil {
		weirPath = filepath.Join(dir, "weir")
		// Some tests run it as nobody, who makes a socket's directory here.
		err = errors.Join(os.Chmod(dir, os.ModeSticky|0o777), build(weirPath, "weir/cmd/weir"))
	}
	code := 1
	if err == nil {
		code = m.Run()
	} else {
		fmt.Fprintln(os.Stderr, err)
	}
	os.RemoveAll(dir)
	os.Exit(code)
}

func build(path, pkg string) error {
	cmd := exec.Command("go", "build", "-trimpath", "-o", path, pkg)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build %s: %w\n%s", pkg, err, output)
	}
	return os.Chmod(path, 0o755)
}

// noteSources lists the module's directories while the tests run. Go's test cache
// cannot see what the binary was built from, but it does watch those.
var noteSources = sync.OnceValue(func() error {
	const root = "../../.."
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != root && (entry.Name() == "bin" || entry.Name()[0] == '.') {
			return filepath.SkipDir
		}
		return err
	})
})

// process is a running command. It is killed when the test ends.
type process struct {
	t       *testing.T
	cmd     *exec.Cmd
	in      *netlab.Namespace // nil: the test's own
	address string            // of the metrics, if startSwitch started it
	socket  string            // its default OpenFlow socket, which no other switch shares
	exited  chan struct{}

	mu     sync.Mutex
	output bytes.Buffer // standard output and error
}

func weir(args ...string) *exec.Cmd { return exec.Command(weirPath, args...) }

// launch starts a command in a namespace, or in the test's own if that is nil.
func launch(t *testing.T, in *netlab.Namespace, cmd *exec.Cmd) *process {
	t.Helper()
	must(t, noteSources())
	p := &process{t: t, cmd: cmd, in: in, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = p, p
	p.socket = filepath.Join(filepath.Dir(weirPath), fmt.Sprint(launches.Add(1)), "weir.sock")
	cmd.Env = append(cmd.Environ(), "WEIR_SOCKET="+p.socket)
	if in == nil {
		must(t, cmd.Start())
	} else {
		must(t, in.Start(cmd))
	}
	go func() {
		_ = cmd.Wait() // wait reports the status
		close(p.exited)
	}()
	t.Cleanup(func() {
		if p.kill(); t.Failed() {
			t.Logf("%s:\n%s", cmd, p.log())
		}
	})
	return p
}

// startSwitch starts "weir run" with these arguments, and waits until it is healthy.
func startSwitch(t *testing.T, in *netlab.Namespace, args ...string) *process {
	t.Helper()
	return startSwitchCommand(t, in, weir(append([]string{"run"}, args...)...))
}

func startSwitchCommand(t *testing.T, in *netlab.Namespace, cmd *exec.Cmd) *process {
	t.Helper()
	address := freeAddress(t)
	cmd.Args = append(cmd.Args, "--metrics", address)
	p := launch(t, in, cmd)
	p.address = address
	eventually(t, "weir is healthy", func() bool {
		select {
		case <-p.exited:
			t.Fatalf("weir ended with %v", cmd.ProcessState)
		default:
		}
		_, err := p.get("/healthz")
		return err == nil
	})
	return p
}

// freeAddress returns a loopback address that nothing listens on.
func freeAddress(t *testing.T) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	return listener.Addr().String()
}

// flowFile returns the path of a file with these rules.
func flowFile(t *testing.T, rules ...string) string {
	t.Helper()
	return labtest.File(t, []byte(strings.Join(rules, "\n")+"\n"))
}

func (p *process) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(data)
}

// log returns what the process has printed so far.
func (p *process) log() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

// wait returns the exit status, which is -1 after a fatal signal.
func (p *process) wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(3 * labtest.Patience):
		p.t.Fatal("the process does not end")
	}
	return p.cmd.ProcessState.ExitCode()
}

// stop sends SIGTERM, and expects a clean exit.
func (p *process) stop() {
	p.t.Helper()
	must(p.t, p.cmd.Process.Signal(syscall.SIGTERM))
	if status := p.wait(); status != 0 {
		p.t.Errorf("exit status %d after SIGTERM", status)
	}
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill() // it may have ended
	<-p.exited
}

// dial connects from inside the process's namespace.
func (p *process) dial(_ context.Context, network, address string) (conn net.Conn, err error) {
	if p.in == nil {
		return net.Dial(network, address)
	}
	err = p.in.Do(func() error { conn, err = net.Dial(network, address); return err })
	return conn, err
}

func (p *process) get(path string) (string, error) {
	client := http.Client{Timeout: labtest.Patience, Transport: &http.Transport{DialContext: p.dial, DisableKeepAlives: true}}
	response, err := client.Get("http://" + p.address + path)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s: %s", path, response.Status)
	}
	return string(body), err
}

// metrics is one scrape.
type metrics struct {
	t    *testing.T
	text string
}

func (p *process) scrape() metrics {
	p.t.Helper()
	text, err := p.get("/metrics")
	must(p.t, err)
	return metrics{p.t, text}
}

// sum adds up a metric's series that have all of some labels, each written
// name="value". It fails the test if the metric does not exist.
func (m metrics) sum(name string, labels ...string) (total int) {
	m.t.Helper()
	if !strings.Contains(m.text, "# TYPE "+name+" ") {
		m.t.Fatalf("there is no metric %s", name)
	}
	for line := range strings.Lines(m.text) {
		matches := strings.HasPrefix(line, name+"{") || strings.HasPrefix(line, name+" ")
		for _, label := range labels {
			matches = matches && (strings.Contains(line, "{"+label) || strings.Contains(line, ","+label))
		}
		if matches {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
			must(m.t, err)
			total += int(value)
		}
	}
	return total
}
