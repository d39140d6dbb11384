package dataplane

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"
)

// processCPUs are the CPUs that the process was given, before any were reserved.
var processCPUs = func() (set unix.CPUSet) {
	_ = unix.SchedGetaffinity(0, &set) // cannot fail for the calling thread
	return set
}()

// AvailableCPUs returns, in order, the CPUs that the process was started on.
func AvailableCPUs() (cpus []int) {
	for cpu := 0; len(cpus) < processCPUs.Count(); cpu++ {
		if processCPUs.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

func checkCPUs(cpus []int) error {
	for i, cpu := range cpus {
		if cpu < 0 {
			return fmt.Errorf("there is no CPU %d", cpu)
		}
		if slices.Contains(cpus[:i], cpu) {
			return fmt.Errorf("CPU %d is given twice; each runs one worker", cpu)
		}
	}
	return nil
}

// pin binds the calling thread. The CPU may be an isolated one, outside processCPUs.
func pin(cpu int) error {
	var set unix.CPUSet
	set.Set(cpu)
	if err := unix.SchedSetaffinity(0, &set); err != nil {
		return fmt.Errorf("cannot run a worker on CPU %d (%w); choose from %v", cpu, err, AvailableCPUs())
	}
	return nil
}

// vacate moves every thread off the CPUs, if that leaves them any. Threads made later inherit this.
func vacate(cpus []int) error {
	rest := processCPUs
	for _, cpu := range cpus {
		rest.Clear(cpu)
	}
	if rest.Count() == 0 {
		return nil
	}
	threads, err := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		if failure := unix.SchedSetaffinity(id, &rest); !errors.Is(failure, unix.ESRCH) {
			err = errors.Join(err, failure)
		}
	}
	return err
}

// leaveRoomFor makes sure that, with every worker spinning, the scheduler still
// has processors for the control thread and the collector.
func leaveRoomFor(workers int) {
	if need := workers + 2; runtime.GOMAXPROCS(0) < need {
		runtime.GOMAXPROCS(need)
	}
}
