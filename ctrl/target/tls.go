package target

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
)

// Credentials name the PEM files for TLS.
type Credentials struct{ PrivateKey, Certificate, CACert string }

// Load returns a configuration for either end, or nil if no file is named.
//
// Each end must show a certificate that the CA signed. As in Open vSwitch, the
// name in it is not compared with the address: ovs-pki's certificates have none
// that would match, so the CA should sign only switches and their controllers.
func (c Credentials) Load() (*tls.Config, error) {
	if c == (Credentials{}) {
		return nil, nil
	}
	if c.PrivateKey == "" || c.Certificate == "" || c.CACert == "" {
		return nil, errors.New("TLS needs all of --private-key, --certificate and --ca-cert")
	}
	identity, err := tls.LoadX509KeyPair(c.Certificate, c.PrivateKey)
	if err != nil {
		return nil, fmt.Errorf("certificate %s with key %s: %w", c.Certificate, c.PrivateKey, err)
	}
	pem, err := os.ReadFile(c.CACert)
	if err != nil {
		return nil, fmt.Errorf("CA certificate: %w", err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", c.CACert)
	}
	return &tls.Config{
		MinVersion:   tls.VersionTLS12,
		Certificates: []tls.Certificate{identity},
		ClientAuth:   tls.RequireAnyClientCert,
		// VerifyConnection replaces the built-in check, which insists on a name.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			return verify(state.PeerCertificates, roots)
		},
	}, nil
}

func verify(chain []*x509.Certificate, roots *x509.CertPool) error {
	if len(chain) == 0 {
		return errors.New("the peer showed no certificate")
	}
	intermediates := x509.NewCertPool()
	for _, certificate := range chain[1:] {
		intermediates.AddCert(certificate)
	}
	_, err := chain[0].Verify(x509.VerifyOptions{
		Roots: roots, Intermediates: intermediates,
		KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	})
	return err
}
