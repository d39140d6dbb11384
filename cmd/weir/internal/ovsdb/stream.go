package ovsdb

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"sync"
	"time"
)

// writePatience is how long a peer may take over one message.
const writePatience = 30 * time.Second

// Message is one of JSON-RPC 1.0: a request, a reply, or without an ID a notification.
type Message struct {
	Method string            `json:"method"`
	Params []json.RawMessage `json:"params"`
	Result json.RawMessage   `json:"result"`
	Error  json.RawMessage   `json:"error"`
	ID     json.RawMessage   `json:"id"`
}

// Stream carries messages. One goroutine may read it, and any may write.
type Stream struct {
	conn    net.Conn
	limit   int64
	budget  io.LimitedReader
	carried bytes.Reader // from one decoder to the next
	decoder *json.Decoder
	writing sync.Mutex
}

// NewStream returns a stream that refuses a message of over limit bytes.
func NewStream(conn net.Conn, limit int64) *Stream {
	s := &Stream{conn: conn, limit: limit, budget: io.LimitedReader{R: conn}}
	s.decoder = json.NewDecoder(&s.budget)
	return s
}

// Read returns the next message. After an error there is none.
func (s *Stream) Read() (m Message, err error) {
	s.budget.N = s.limit
	if err = s.decoder.Decode(&m); err != nil && s.budget.N == 0 {
		err = fmt.Errorf("a message is over the limit of %d bytes", s.limit)
	}
	// A decoder keeps room for the longest message that it has met.
	if s.decoder.InputOffset() > 64<<10 {
		rest, _ := io.ReadAll(s.decoder.Buffered()) // which is in memory
		unread, _ := io.ReadAll(&s.carried)
		s.carried.Reset(append(rest, unread...))
		s.decoder = json.NewDecoder(io.MultiReader(&s.carried, &s.budget))
	}
	return m, err
}

// Request sends a request.
func (s *Stream) Request(id any, method string, params ...any) error {
	return s.write(map[string]any{"id": id, "method": method, "params": append([]any{}, params...)})
}

// Reply answers a request. One of result and failure must be nil.
func (s *Stream) Reply(to Message, result, failure any) error {
	return s.write(map[string]any{"id": to.ID, "result": result, "error": failure})
}

func (s *Stream) write(m any) error {
	text, err := json.Marshal(m)
	if err != nil {
		return err
	}
	s.writing.Lock()
	defer s.writing.Unlock()
	_ = s.conn.SetWriteDeadline(time.Now().Add(writePatience)) // if it is closed, Write says so
	_, err = s.conn.Write(text)
	return err
}

func isNull(raw json.RawMessage) bool { return len(raw) == 0 || string(raw) == "null" }

// decode keeps numbers as text, since a float would round a large integer.
func decode(raw []byte, into any) error {
	d := json.NewDecoder(bytes.NewReader(raw))
	d.UseNumber()
	return d.Decode(into)
}
