package tester

const (
	// resolution ends the search when its bounds are this close, as a share of the upper.
	resolution = 0.02
	// maxTrials bounds a search, and so its lowest rate: 1/2048 of the highest.
	maxTrials = 12
)

// Search finds RFC 2544's throughput, the highest rate at which no frame is
// lost, by bisection. It returns the first trial, which is at full speed, and
// the best lossless one, if there was any.
func Search(offer func(rate float64) (Trial, error)) (flatOut Trial, best *Trial, err error) {
	if flatOut, err = offer(0); err != nil || flatOut.Received == 0 {
		return flatOut, nil, err
	}
	if flatOut.Lossless() {
		return flatOut, &flatOut, nil
	}
	low, high := 0.0, flatOut.Offered()
	for trials := 1; trials < maxTrials && high-low > resolution*high; trials++ {
		rate := (low + high) / 2
		trial, err := offer(rate)
		if err != nil {
			return flatOut, nil, err
		}
		if !trial.Lossless() {
			high = rate
			continue
		}
		if low = rate; best == nil || trial.Offered() > best.Offered() {
			best = &trial
		}
	}
	return flatOut, best, nil
}
