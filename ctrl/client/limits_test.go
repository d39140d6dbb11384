package client

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"weir/ctrl/internal/openflow"
	"weir/ring/netlab/labtest"
)

func TestRepliesAreLimited(t *testing.T) {
	if maxCallReply != 128<<20 || DefaultTimeout != time.Minute {
		t.Errorf("the limits of %d bytes and %v are not as documented", maxCallReply, DefaultTimeout)
	}
	defer func(usual int) { maxCallReply = usual }(maxCallReply)
	maxCallReply = 1 << 20
	answeredWith := func(size int) ([]byte, error) {
		var raw []byte
		for part := range openflow.ReplyParts(openflow.CallTrace, openflow.ReplyLast, make([]byte, size)) {
			var err error
			raw, err = openflow.Append(raw, openflow.V14, 1, part)
			labtest.Must(t, err)
		}
		conn, _ := net.Pipe()
		c := &Client{conn: conn, version: openflow.V14, in: openflow.NewReader(bytes.NewReader(raw)), out: bufio.NewWriter(io.Discard)}
		defer c.Close()
		return c.callWeir(openflow.CallTrace, nil)
	}
	if reply, err := answeredWith(maxCallReply); err != nil || len(reply) != maxCallReply {
		t.Errorf("at the limit: %d bytes, %v", len(reply), err)
	}
	for _, size := range []int{maxCallReply + 1, 2 * maxCallReply} {
		if _, err := answeredWith(size); err == nil || !strings.Contains(err.Error(), "over the limit of 1 MiB") {
			t.Errorf("%d bytes: %v", size, err)
		}
	}
}
