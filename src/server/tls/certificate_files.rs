//! Reads the listener's certificate and key, from PEM files or from one PKCS #12 file.

use std::path::Path;

use anyhow::{Context, anyhow, bail};
use p12_keystore::error::Error as Pkcs12Error;
use rustls::{
    crypto::aws_lc_rs::sign::any_supported_type,
    pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer, pem::PemObject},
    sign::CertifiedKey,
};
use secrecy::ExposeSecret;

use super::pkcs12;
use crate::{
    config::{Secret, Tls, read_text},
    crypto::hash_text,
    http::client::connect::read_certificates,
};

const USABLE_KEYS: &str = "it must be RSA with at least 2048 bits, or ECDSA on P-256, P-384 or P-521";

/// Changes whenever [`read`] could give another result.
pub fn fingerprint(settings: &Tls) -> String {
    let files = [&settings.cert_file].into_iter().chain(&settings.key_file);
    let mut content: Vec<u8> = files.flat_map(|path| std::fs::read(path).unwrap_or_default()).collect();
    if let Some(password) = &settings.password {
        content.extend(password.current().expose_secret().bytes());
    }
    hash_text(&content)
}

/// An error has a line for each file that cannot be used.
pub fn read(settings: &Tls) -> anyhow::Result<CertifiedKey> {
    let path = &settings.cert_file;
    let content = std::fs::read(path).with_context(|| format!("tls.cert_file: cannot read {}", path.display()));
    match content {
        Ok(content) if is_pkcs12(&content) => from_pkcs12(path, &content, settings.password.as_ref()),
        Err(error) if settings.key_file.is_none() => Err(error),
        _ => from_pem(settings),
    }
}

/// By its start, whatever the file is called: a sequence of any length, and then version 3.
fn is_pkcs12(content: &[u8]) -> bool {
    let [0x30, length, rest @ ..] = content else { return false };
    let length_bytes = usize::from(length.saturating_sub(0x80));
    rest.get(length_bytes..).is_some_and(|rest| rest.starts_with(&[2, 1, 3]))
}

fn from_pem(settings: &Tls) -> anyhow::Result<CertifiedKey> {
    let chain = read_certificates(&settings.cert_file).context("tls.cert_file");
    let file = settings.key_file.as_ref().unwrap_or(&settings.cert_file);
    let path = file.display();
    let key = read_text(file).with_context(|| format!("tls.key_file: cannot read {path}")).and_then(|file| {
        PrivateKeyDer::from_pem_slice(file.text.as_bytes()).map_err(|_| match settings.key_file {
            None => anyhow!("tls.key_file: is missing; name the PEM file with the private key, or use a .pfx file"),
            Some(_) => anyhow!(
                "tls.key_file: {path} holds no private key in PEM form without a passphrase; \
                 only a .pfx file in tls.cert_file can have a password"
            ),
        })
    });
    let (chain, key) = match (chain, key) {
        (Err(chain), Err(key)) if settings.key_file.is_some() => bail!("{chain:#}\n{key:#}"),
        (chain, key) => (chain?, key?),
    };
    let key =
        any_supported_type(&key).map_err(|_| anyhow!("tls.key_file: the key in {path} is unusable; {USABLE_KEYS}"))?;
    let pair = CertifiedKey::new(chain, key);
    pair.keys_match()
        .with_context(|| format!("tls.key_file: {path} must be the key of the first certificate in tls.cert_file"))?;
    Ok(pair)
}

fn from_pkcs12(path: &Path, content: &[u8], password: Option<&Secret>) -> anyhow::Result<CertifiedKey> {
    let (path, password) = (path.display(), password.map(Secret::current));
    let text = password.as_ref().map_or("", |text| text.expose_secret());
    // Windows's `echo secret > file` adds a space.
    let opened = pkcs12::open(content, text).or_else(|_| pkcs12::open(content, text.trim()));
    let archive = opened.map_err(|error| match (error, &password) {
        (Pkcs12Error::MacError(_) | Pkcs12Error::UnpadError, Some(_)) => {
            anyhow!("tls.password: is the wrong password for {path}; give the one that was chosen at the export")
        }
        (Pkcs12Error::MacError(_) | Pkcs12Error::UnpadError, None) => {
            anyhow!("tls.password: is missing, and {path} has a password; set it, or tls.password_file")
        }
        (error, _) => anyhow!(
            "tls.cert_file: {path} is damaged, or of a kind that arcgate cannot read ({error}); \
             export it again with a password, as AES256-SHA256 or TripleDES-SHA1"
        ),
    })?;
    let Some(bag) = archive.keys.first() else {
        bail!("tls.cert_file: {path} holds no private key; export it again with \"Yes, export the private key\"");
    };
    let key = any_supported_type(&PrivatePkcs8KeyDer::from(bag.key.as_der()).into())
        .map_err(|_| anyhow!("tls.cert_file: the key in {path} is unusable; {USABLE_KEYS}"))?;

    // The certificates come in any order, and clients want the server's first and then each issuer.
    let der = |certificate: &p12_keystore::Certificate| CertificateDer::from(certificate.as_der().to_vec());
    let mut others: Vec<_> = archive.certs.iter().map(|bag| &bag.cert).collect();
    let mut next = others.iter().position(|own| CertifiedKey::new(vec![der(own)], key.clone()).keys_match().is_ok());
    let mut chain = Vec::new();
    while let Some(certificate) = next.map(|at| others.remove(at)) {
        chain.push(der(certificate));
        next = others.iter().position(|issuer| issuer.subject() == certificate.issuer());
    }
    if chain.is_empty() {
        bail!("tls.cert_file: {path} holds no X.509 version 3 certificate for its private key; export it again");
    }
    Ok(CertifiedKey::new(chain, key))
}
