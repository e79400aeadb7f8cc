//! TLS to a PostgreSQL server, with the meanings that libpq gives to `sslmode`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use postgres::config::SslMode;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use tokio_postgres_rustls::MakeRustlsConnect;
use x509_cert::der::{Decode, Encode};

/// How much of the server's certificate is checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Check {
    Nothing,
    Issuer,
    IssuerAndName,
}

pub struct TlsSettings {
    is_required: bool,
    check: Check,
    /// None for the system's.
    roots: Option<PathBuf>,
    own_certificate: Option<PathBuf>,
    own_key: Option<PathBuf>,
}

impl TlsSettings {
    /// None if TLS is not to be used.
    pub fn new(
        mode: Option<&str>,
        roots: Option<PathBuf>,
        own_certificate: Option<PathBuf>,
        own_key: Option<PathBuf>,
    ) -> Result<Option<Self>> {
        let asks_for_system = roots.as_deref() == Some(Path::new("system"));
        let mode = mode.unwrap_or(if asks_for_system { "verify-full" } else { "prefer" });
        let check = match mode {
            "disable" => return Ok(None),
            "require" if roots.is_some() => Check::Issuer,
            "allow" | "prefer" | "require" => Check::Nothing,
            "verify-ca" => Check::Issuer,
            "verify-full" => Check::IssuerAndName,
            _ => bail!("sslmode must be disable, allow, prefer, require, verify-ca or verify-full"),
        };
        let roots = roots.filter(|_| !asks_for_system);
        // Anybody can have a certificate from a public authority, for a name of their own.
        ensure!(
            check != Check::Issuer || roots.is_some(),
            "name your own authority with sslrootcert=FILE, or use sslmode=verify-full"
        );
        let is_required = !matches!(mode, "allow" | "prefer");
        Ok(Some(Self { is_required, check, roots, own_certificate, own_key }))
    }

    pub fn mode(&self) -> SslMode {
        if self.is_required { SslMode::Require } else { SslMode::Prefer }
    }

    pub fn connector(&self) -> Result<MakeRustlsConnect> {
        let trusted = match (&self.roots, self.check) {
            (_, Check::Nothing) => Vec::new(),
            (Some(path), _) => certificates_in(path)?,
            (None, _) => rustls_native_certs::load_native_certs().certs,
        };
        let mut authorities = RootCertStore::empty();
        authorities.add_parsable_certificates(trusted.iter().cloned());
        #[expect(
            deprecated,
            reason = "it lacks post-quantum key exchange, but the drive has ring already"
        )]
        let provider = crypto::ring::default_provider();
        let algorithms = provider.signature_verification_algorithms;
        let verifier = Verifier { check: self.check, trusted, authorities, algorithms };
        let builder = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let Some(certificate) = &self.own_certificate else {
            return Ok(MakeRustlsConnect::new(builder.with_no_client_auth()));
        };
        let key_path = self.own_key.as_ref().context("sslcert needs its key; give sslkey")?;
        let key = PrivateKeyDer::from_pem_file(key_path);
        // The parser's errors can quote a line of the key.
        let key = key.ok().with_context(|| {
            format!("cannot read {} as a key in PEM, with no passphrase", key_path.display())
        })?;
        let config = builder.with_client_auth_cert(certificates_in(certificate)?, key);
        Ok(MakeRustlsConnect::new(config.with_context(|| certificate.display().to_string())?))
    }
}

fn certificates_in(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let certificates = read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(!certificates.is_empty(), "{} has no certificate in PEM", path.display());
    Ok(certificates)
}

#[derive(Debug)]
struct Verifier {
    check: Check,
    /// A server's certificate that signs itself is trusted by being among these.
    trusted: Vec<CertificateDer<'static>>,
    authorities: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let is_trusted_itself = self.trusted.contains(certificate);
        if is_trusted_itself {
            let validity = decode(certificate)?.tbs_certificate.validity;
            let [from, until] =
                [validity.not_before, validity.not_after].map(|it| it.to_unix_duration());
            if !(from.as_secs()..=until.as_secs()).contains(&now.as_secs()) {
                return Err(CertificateError::Expired.into());
            }
        } else if self.check != Check::Nothing {
            let parsed = ParsedCertificate::try_from(certificate)?;
            let algorithms = self.algorithms.all;
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.authorities,
                intermediates,
                now,
                algorithms,
            )?;
        }
        if self.check == Check::IssuerAndName {
            verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    /// It goes by the bare key, since rustls refuses the certificates of version 1 that OpenSSL 3.0 makes.
    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let key = decode(certificate)?.tbs_certificate.subject_public_key_info.to_der();
        let key = key.map_err(|_| CertificateError::BadEncoding)?.into();
        crypto::verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn decode(certificate: &CertificateDer<'_>) -> Result<x509_cert::Certificate, CertificateError> {
    x509_cert::Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)
}
