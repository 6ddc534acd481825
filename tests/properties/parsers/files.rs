//! The parsers of an administrator's files: an app's folder, a `proxy.config`, and a certificate.

use std::{fs, io::Write};

use arcgate::internals::{
    arcgis::hosts,
    config::{Access, Config, Credential, Sources},
    import::{self, Dialect},
    init::{self, Proposal, Survey},
    server::pkcs12,
};

use super::flags;

/// The loader refuses unknown keys, so text that broke out of its quotes or its comment would show here.
#[track_caller]
fn loaded(settings: &str) -> Config {
    assert!(!settings.contains(|letter: char| letter.is_control() && letter != '\n'), "{settings:?}");
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(settings.as_bytes()).unwrap();
    let sources = Sources { file: Some(file.path().into()), ..Sources::default() };
    Config::load(&sources).unwrap_or_else(|errors| panic!("{errors}\n{settings}"))
}

/// Whatever a page says, the settings load, and give tokens only to the portal's host.
pub fn init(input: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("index.html"), input).unwrap();
    let given = [
        ("public_url", "https://maps.example"),
        ("portal.url", "https://localhost/portal"),
        ("portal.client_id", "app"),
        ("frontend.dir", folder.path().to_str().unwrap()),
    ];
    let (given, survey) = (Config::load(&flags(&given)).unwrap(), Survey::of_site(folder.path()));
    let config =
        loaded(&init::settings(&Proposal::new(&given, given.portal.as_ref().unwrap(), folder.path(), &survey)));
    for route in &config.routes {
        let host = route.upstream.host();
        let gets_no_token = matches!(route.layer_credential(), Credential::None) && hosts::is_public_utility(host);
        assert!(route.access == Access::SignedIn && (host == "localhost" || gets_no_token), "{}", route.upstream);
    }
}

/// A file is refused, or gives settings that load and that hold nothing but routes behind the old proxy's path.
pub fn import(input: &[u8]) {
    for dialect in [Dialect::Dotnet, Dialect::Java, Dialect::Php] {
        let Ok(imported) = import::convert(input, dialect, Some("/proxy")) else { continue };
        let config = loaded(&imported.toml);
        assert!(config.portal.is_none() && config.apps.is_empty() && config.legacy.paths == ["/proxy"]);
        assert!(!config.routes.is_empty() && config.routes.iter().all(|route| route.path.is_none()));
    }
}

/// Whether each length is definite and as short as can be, and each octet string is in one piece.
fn is_der(mut bytes: &[u8]) -> bool {
    while let [identifier, first, rest @ ..] = bytes {
        let count = usize::from(first.saturating_sub(0x80));
        let Some((digits, rest)) = rest.split_at_checked(count) else { return false };
        let long = digits.iter().fold(0, |length, digit| length << 8 | usize::from(*digit));
        if *identifier == 0x24 || *first >= 0x80 && (long < 0x80 || digits[0] == 0) {
            return false;
        }
        let length = if *first < 0x80 { usize::from(*first) } else { long };
        let Some((content, rest)) = rest.split_at_checked(length) else { return false };
        if identifier & 0x20 != 0 && !is_der(content) {
            return false;
        }
        bytes = rest;
    }
    bytes.is_empty()
}

/// What is read as BER is written as DER, which reads back unchanged.
pub fn ber(input: &[u8]) {
    for value in pkcs12::parse(input, 0).unwrap_or_default() {
        let der = value.to_der();
        assert!(is_der(&der), "{der:x?}");
        let again = pkcs12::parse(&der, 0).map(|values| values.iter().flat_map(pkcs12::Value::to_der).collect());
        assert_eq!(again, Some(der));
        assert!(pkcs12::with_contents_in_der(value).is_none_or(|der| is_der(&der)));
    }
}
