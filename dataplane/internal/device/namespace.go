package device

import (
	"fmt"
	"runtime"

	"github.com/vishvananda/netns"
)

// namespace is the network namespace in which a host opens interfaces. A Go
// program that embeds a switch may have threads in several.
type namespace struct{ handle netns.NsHandle }

// currentNamespace returns the calling thread's. Without /proc it cannot tell,
// and do then leaves every thread where it is.
func currentNamespace() namespace {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	handle, err := netns.Get()
	if err != nil {
		handle = netns.None()
	}
	return namespace{handle}
}

// do runs f inside the namespace. It needs a privilege only if the process is elsewhere.
func (n namespace) do(f func() error) error {
	result := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		here := currentNamespace()
		defer here.close()
		moves := n.handle.IsOpen() && here.handle.IsOpen() && !here.handle.Equal(n.handle)
		var err error
		if moves {
			err = netns.Set(n.handle)
		}
		if err == nil {
			err = f()
		} else {
			err = fmt.Errorf("enter the switch's network namespace: %w", err)
		}
		if !moves || netns.Set(here.handle) == nil { // else the thread ends with this goroutine
			runtime.UnlockOSThread()
		}
		result <- err
	}()
	return <-result
}

func (n namespace) close() error {
	if !n.handle.IsOpen() {
		return nil
	}
	return n.handle.Close()
}
