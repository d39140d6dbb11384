package main

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"weir/dataplane/port"
)

const generatedFrames = 500_000

func onGeneratedTraffic(weir, dir string) error {
	in, out := filepath.Join(dir, "in.pcap"), filepath.Join(dir, "out.pcap")
	if err := generate(in); err != nil {
		return err
	}
	start := time.Now()
	if err := command(weir, "run", "--port", "pcap:in="+in, "--port", "pcap:out="+out).Run(); err != nil {
		return err
	}
	took := time.Since(start)
	frames, err := port.ReadCapture(out)
	if err != nil {
		return err
	}
	if len(frames) != generatedFrames {
		return fmt.Errorf("%d of %d frames came out", len(frames), generatedFrames)
	}
	fmt.Printf("\nAll %d frames came out, in %v with start-up and file I/O. For the pipeline's own rate, run: %s bench\n", len(frames), took.Round(time.Millisecond), weir)
	return nil
}

// generate writes short UDP frames from 256 stations.
func generate(path string) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	buffered := bufio.NewWriter(file)
	w, frame := pcapgo.NewWriter(buffered), gopacket.NewSerializeBuffer()
	err = w.WriteFileHeader(65535, layers.LinkTypeEthernet)
	for i := 0; i < generatedFrames && err == nil; i++ {
		ethernet := &layers.Ethernet{SrcMAC: net.HardwareAddr{2, 0, 0, 0, 1, byte(i)}, DstMAC: net.HardwareAddr{2, 0, 0, 0, 2, 0}, EthernetType: layers.EthernetTypeIPv4}
		ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{198, 18, 0, byte(i)}, DstIP: net.IP{198, 19, 0, 1}}
		udp := &layers.UDP{SrcPort: 1024, DstPort: 9}
		err = errors.Join(
			udp.SetNetworkLayerForChecksum(ip),
			gopacket.SerializeLayers(frame, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ethernet, ip, udp),
			w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(frame.Bytes()), Length: len(frame.Bytes())}, frame.Bytes()),
		)
	}
	return errors.Join(err, buffered.Flush(), file.Close())
}
