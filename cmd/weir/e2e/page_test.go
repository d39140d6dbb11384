package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// browser is a headless Chromium with one page, driven over its debugging pipe.
type browser struct {
	*testing.T
	commands *os.File
	replies  *bufio.Reader
	session  string
	calls    int
	requests []string // that the page has made
}

func startBrowser(t *testing.T) *browser {
	program, err := exec.LookPath("chromium")
	if err != nil {
		t.Skip("needs chromium")
	}
	profile, err := os.MkdirTemp("", "chromium") //nolint:usetesting // its helpers may still write there as the test ends
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(profile) })
	cmd := exec.Command(program, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--user-data-dir="+profile, "--window-size=1400,900", "--remote-debugging-pipe")
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox")
	}
	itsInput, commands, err := os.Pipe()
	must(t, err)
	replies, itsOutput, err := os.Pipe()
	must(t, err)
	cmd.ExtraFiles = []*os.File{itsInput, itsOutput}
	must(t, cmd.Start())
	itsInput.Close()
	itsOutput.Close()
	t.Cleanup(func() {
		commands.Close() // which ends it
		defer time.AfterFunc(10*time.Second, func() { _ = cmd.Process.Kill() }).Stop()
		_ = cmd.Wait()
		replies.Close()
	})
	must(t, replies.SetDeadline(time.Now().Add(2*time.Minute)))
	b := &browser{T: t, commands: commands, replies: bufio.NewReader(replies)}
	page := b.call("Target.createTarget", `{"url": "about:blank"}`)["targetId"]
	b.session = b.call("Target.attachToTarget", fmt.Sprintf(`{"targetId": %q, "flatten": true}`, page))["sessionId"].(string)
	b.call("Network.enable", "{}")
	return b
}

func (b *browser) call(method, params string) map[string]any {
	b.Helper()
	b.calls++
	command := map[string]any{"id": b.calls, "method": method, "params": json.RawMessage(params)}
	if b.session != "" {
		command["sessionId"] = b.session
	}
	text, err := json.Marshal(command)
	must(b.T, err)
	_, err = b.commands.Write(append(text, 0))
	for must(b.T, err); ; {
		var reply struct {
			ID            int
			Method        string
			Result, Error map[string]any
			Params        struct{ Request struct{ URL string } }
		}
		text, err := b.replies.ReadBytes(0)
		must(b.T, err)
		must(b.T, json.Unmarshal(text[:len(text)-1], &reply))
		switch {
		case reply.Error != nil:
			b.Fatalf("%s: %v", method, reply.Error)
		case reply.ID == b.calls:
			return reply.Result
		case reply.Method == "Network.requestWillBeSent":
			b.requests = append(b.requests, reply.Params.Request.URL)
		}
	}
}

func (b *browser) eval(expression string) string {
	b.Helper()
	return fmt.Sprint(b.call("Runtime.evaluate", fmt.Sprintf(`{"expression": %q}`, expression))["result"].(map[string]any)["value"])
}

func TestCheckPageInABrowser(t *testing.T) {
	const name, file = `<img src=x onerror=alert(1)>`, `"><script>document.title=1<b>.flows`
	network := folderOf(t, "net.yaml", fmt.Sprintf("switches: {%q: {flows: %q}, b: {flows: b}}\nlinks: [[%q, b:1], [b:2, %q]]", name, file, name+":2", name+":1"),
		file, "ip actions=2", "b", "priority=2,tcp actions=drop\npriority=1,ip actions=2")
	page := filepath.Join(t.TempDir(), "report.html")
	if _, complaints, status := checked(t, "--network", network, "--html", page); status != 2 {
		t.Fatalf("status %d: %s", status, complaints)
	}
	b := startBrowser(t)
	b.call("Page.navigate", fmt.Sprintf(`{"url": %q}`, "file://"+page))
	eventually(t, "the page has chosen a finding", func() bool { return b.eval(`document.querySelectorAll(".chosen").length`) == "2" })

	const drawn = `[...document.querySelectorAll(".trail text")].filter(e => e.getBoundingClientRect().width).map(e => e.textContent).join(" ")`
	if got := b.eval(drawn); got != "in 3 1, 3 2" {
		t.Errorf("the loop's steps are %q", got)
	}
	at := b.eval(`link = [...document.querySelectorAll(".finding a")].find(e => e.textContent.includes("only drops")); link.scrollIntoView();
		box = link.getClientRects()[0]; '"x":' + (box.x + 5) + ',"y":' + (box.y + 5)`)
	for _, event := range []string{"mousePressed", "mouseReleased"} {
		b.call("Input.dispatchMouseEvent", fmt.Sprintf(`{"type": %q, "button": "left", "clickCount": 1, %s}`, event, at))
	}
	eventually(t, "the clicked finding's one step is drawn", func() bool { return b.eval(drawn) == "in 3 1" })

	if text := b.eval("document.body.innerText"); !strings.Contains(text, name) || !strings.Contains(text, file) {
		t.Errorf("the names are not shown as they were written:\n%s", text)
	}
	if got := b.eval(`["img", "script", ".switch", ".link"].map(s => document.querySelectorAll(s).length).join()`); got != "0,1,2,2" {
		t.Errorf("images, scripts, switches and links: %s", got)
	}
	if len(b.requests) != 1 {
		t.Errorf("the page is not self-contained: %v", b.requests)
	}
}
