package netlab

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	mathrand "math/rand/v2"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// Ping sends an echo request every 200 ms until one is answered or the limit
// passes, and returns that one's round-trip time.
func (n *Namespace) Ping(to netip.Addr, limit time.Duration) (time.Duration, error) {
	network, request, reply := "ip4:1", icmp.Type(ipv4.ICMPTypeEcho), icmp.Type(ipv4.ICMPTypeEchoReply)
	if to.Is6() {
		network, request, reply = "ip6:58", ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoReply
	}
	var conn net.PacketConn
	if err := n.Do(func() (err error) { conn, err = net.ListenPacket(network, ""); return err }); err != nil {
		return 0, err
	}
	defer conn.Close()
	buffer := make([]byte, 1500)
	for deadline := time.Now().Add(limit); time.Now().Before(deadline); {
		token := []byte(rand.Text())
		message, err := (&icmp.Message{Type: request, Body: &icmp.Echo{ID: 1, Data: token}}).Marshal(nil)
		if err != nil {
			return 0, err
		}
		start := time.Now()
		_, err = conn.WriteTo(message, &net.IPAddr{IP: to.AsSlice()})
		for err = errors.Join(err, conn.SetReadDeadline(start.Add(200*time.Millisecond))); err == nil; {
			var length int
			length, _, err = conn.ReadFrom(buffer)
			if got, bad := icmp.ParseMessage(reply.Protocol(), buffer[:length]); bad == nil && got.Type == reply && bytes.HasSuffix(buffer[:length], token) {
				return time.Since(start), nil
			}
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return 0, err
		}
	}
	return 0, fmt.Errorf("no answer from %s in %v", to, limit)
}

// Transfer sends so many random bytes over TCP, from the namespace to a listener
// that it opens in server, checks that they arrive intact, and returns how long
// that took. The listener takes the port of to on any address, so something in
// between may rewrite the address.
func (n *Namespace) Transfer(server *Namespace, to netip.AddrPort, size int64, limit time.Duration) (time.Duration, error) {
	var listener *net.TCPListener
	if err := server.Do(func() (err error) {
		listener, err = net.ListenTCP(tcpNetwork(to), &net.TCPAddr{Port: int(to.Port())})
		return err
	}); err != nil {
		return 0, err
	}
	defer listener.Close()
	start := time.Now()
	var client net.Conn
	if err := n.Do(func() (err error) { client, err = net.DialTimeout("tcp", to.String(), limit); return err }); err != nil {
		return 0, err
	}
	defer client.Close()
	deadline := start.Add(limit)
	if err := errors.Join(listener.SetDeadline(deadline), client.SetDeadline(deadline)); err != nil {
		return 0, err
	}
	accepted, err := listener.Accept()
	if err != nil {
		return 0, err
	}
	defer accepted.Close()
	if err := accepted.SetDeadline(deadline); err != nil {
		return 0, err
	}
	sent, received, sendErr := crc32.NewIEEE(), crc32.NewIEEE(), make(chan error, 1)
	go func() {
		_, err := io.CopyN(io.MultiWriter(client, sent), mathrand.NewChaCha8([32]byte{}), size)
		sendErr <- err
	}()
	got, err := io.CopyN(received, accepted, size)
	if err = errors.Join(err, <-sendErr); err != nil {
		return 0, fmt.Errorf("%d of %d bytes arrived: %w", got, size, err)
	}
	if sent.Sum32() != received.Sum32() {
		return 0, errors.New("the bytes that arrived differ from those sent")
	}
	return time.Since(start), nil
}

func tcpNetwork(to netip.AddrPort) string {
	if to.Addr().Is6() {
		return "tcp6"
	}
	return "tcp4"
}
