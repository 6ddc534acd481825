//! The listener's certificate, and advice on those of other servers.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair, PublicKeyData, SignatureAlgorithm};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::aws_lc_rs::{default_provider, sign::any_supported_type},
    pki_types::{CertificateDer, PrivatePkcs8KeyDer, UnixTime, pem::PemObject},
    server::WebPkiClientVerifier,
    sign::{CertifiedKey, SingleCertAndKey},
    time_provider::TimeProvider,
};
use tokio::{
    io::AsyncReadExt,
    net::{TcpListener, TcpStream},
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::support::*;

const PFX_PASSWORD: &str = "pässword 1";
const DAY: Duration = Duration::from_hours(24);

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/fixtures/pfx/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// A moment within the fixtures' dates.
#[derive(Debug)]
struct Year2033;

impl TimeProvider for Year2033 {
    fn current_time(&self) -> Option<UnixTime> {
        Some(UnixTime::since_unix_epoch(Duration::from_secs(2_000_000_000)))
    }
}

/// Trusts only the fixtures' root, so the intermediate must come from the proxy.
async fn serves_the_fixtures_chain(proxy: &Proxy) -> bool {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(&fixture("root.pem")).unwrap()).unwrap();
    let tls = ClientConfig::builder_with_details(default_provider().into(), Arc::new(Year2033));
    let tls = tls.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots).with_no_client_auth();
    let socket = TcpStream::connect(&proxy.address).await.unwrap();
    TlsConnector::from(Arc::new(tls)).connect("localhost".try_into().unwrap(), socket).await.is_ok()
}

#[tokio::test]
async fn a_pfx_serves_with_its_chain_whatever_its_cipher_and_its_name() {
    let cases = [
        ("aes.pfx", "site.pfx", "password_file = 'password.txt'"),
        ("triple-des.pfx", "SITE.P12", "password = 'pässword 1'"),
        ("rc2.pfx", "site.pem", "password = 'pässword 1'"),
        ("no-password.pfx", "site.pfx", "password = ''"),
        ("ber.pfx", "site.pfx", "password_file = 'password.txt'"),
        ("ber-no-password.pfx", "site.pfx", "password = ''"),
    ];
    for (file, name, password) in cases {
        let launch = Launch::default();
        launch.write(name, fixture(file)).write("password.txt", format!("\u{feff}{PFX_PASSWORD} \r\n \r\n"));
        let world =
            World::launch(start_sim().await, &format!("tls = {{ cert_file = '{name}', {password} }}"), launch).await;
        assert!(serves_the_fixtures_chain(&world.proxy).await, "{file}");
    }
}

#[tokio::test]
async fn a_pfx_that_cannot_be_opened_is_refused_with_the_cause() {
    let (sim, whole) = (start_sim().await, fixture("aes.pfx"));
    let cases = [
        (fixture("aes.pfx"), "HUSH", "tls.password: is the wrong password for site.pfx"),
        (fixture("triple-des.pfx"), "HUSH", "tls.password: is the wrong password"),
        (fixture("no-password.pfx"), "HUSH", "tls.password: is the wrong password"),
        (fixture("rc2.pfx"), "", "tls.password: is missing"),
        (fixture("no-key.pfx"), PFX_PASSWORD, "holds no private key; export it again"),
        (whole[..1000].into(), PFX_PASSWORD, "tls.cert_file: site.pfx is damaged"),
        (fixture("ber.pfx"), "HUSH", "tls.password: is the wrong password"),
        (fixture("ber.pfx"), "", "tls.password: is missing"),
        (fixture("ber.pfx")[..1000].into(), PFX_PASSWORD, "tls.cert_file: site.pfx is damaged"),
        ([&[0x30, 0x80, 2, 1, 3], &[0x30, 0x80].repeat(200_000)[..]].concat(), "", "site.pfx is damaged"),
        (fixture("root.pem"), "", "tls.key_file: is missing"),
    ];
    for (content, password, complaint) in cases {
        let launch = Launch::default().env("ARCGATE_TLS__PASSWORD", password);
        launch.write("site.pfx", content).write("arcgate.toml", settings(&sim, "tls.cert_file = 'site.pfx'"));
        for command in ["check", "serve"] {
            let output = launch.run(&[command]).await;
            let is_clear = output.stderr.contains(complaint) && !output.stderr.contains("HUSH");
            assert!(!output.succeeded && is_clear, "{complaint}: {}", output.stderr);
        }
    }
}

#[tokio::test]
async fn a_renewed_pfx_and_its_password_are_picked_up_and_never_served() {
    let (authority, launch) = (Authority::new(), Launch::default());
    let (certificate, key) = authority.issue();
    launch.write("www/site.txt", certificate + &key).write("password.txt", "the old one");
    let changes = "tls = { cert_file = 'www/site.txt', password_file = 'password.txt' }
        frontend = { dir = 'www', access = 'public' }";
    let world = World::launch(start_sim().await, changes, launch.clone()).await;
    let browser = world.proxy.browser().at(world.proxy.public_url.clone()).trusting(&authority);
    browser.get("/site.txt").await.expect(404);

    launch.write("www/site.txt", fixture("aes.pfx"));
    world.proxy.log_line(&["the old certificate stays", "tls.password"]).await;
    launch.write("password.txt", PFX_PASSWORD);
    eventually("the new certificate", async || serves_the_fixtures_chain(&world.proxy).await).await;
}

fn made_out_to(names: &[&str]) -> CertificateParams {
    CertificateParams::new(names.iter().map(|name| name.to_string()).collect::<Vec<_>>()).unwrap()
}

#[tokio::test]
async fn a_renewal_for_another_host_or_with_an_issuer_that_ends_soon_is_warned_of() {
    let (authority, key) = (Authority::new(), KeyPair::generate().unwrap());
    let world = World::launch(start_sim().await, "", Launch::default().with_tls(&authority)).await;
    let mut issuer = made_out_to(&[]);
    issuer.not_after = (SystemTime::now() + 2 * DAY).into();
    let chain = [made_out_to(&["other.example"]), issuer].map(|parameters| authority.sign(&parameters, &key).pem());
    world.proxy.launch.write("cert.pem", chain.concat()).write("key.pem", key.serialize_pem());
    world.proxy.log_line(&["does not cover 127.0.0.1"]).await;
    world.proxy.log_line(&["has an issuer in its file that expires within 14 days"]).await;
}

#[tokio::test]
async fn a_certificate_that_ends_soon_or_is_for_another_host_is_served_with_a_warning() {
    let (authority, now) = (Authority::new(), SystemTime::now());
    let cases = [
        ("maps.example.com", now + 15 * DAY, None),
        ("*.EXAMPLE.com", now + 15 * DAY, None),
        ("maps.example.com", now + 13 * DAY, Some("expires within 14 days")),
        ("maps.example.com", now - DAY, Some("expired on")),
        ("example.com", now + 15 * DAY, Some("does not cover maps.example.com")),
        ("*.maps.example.com", now + 15 * DAY, Some("is made out to *.maps.example.com")),
    ];
    for (name, end, warning) in cases {
        let (launch, key, mut parameters) = (Launch::default(), KeyPair::generate().unwrap(), made_out_to(&[name]));
        parameters.not_after = end.into();
        launch.write("cert.pem", authority.sign(&parameters, &key).pem()).write("key.pem", key.serialize_pem());
        let changes = "public_url = 'https://maps.example.com:8443'
            tls = { cert_file = 'cert.pem', key_file = 'key.pem' }";
        let world = World::launch(start_sim().await, changes, launch.clone()).await;
        let checked = launch.run(&["check"]).await;
        for said in [checked.stderr, world.proxy.log()] {
            let is_right = said.matches("tls.cert_file").count() == usize::from(warning.is_some());
            assert!(checked.succeeded && is_right && said.contains(warning.unwrap_or_default()), "{name}: {said}");
        }
    }
}

/// The public half of a 1024-bit key. No library here makes or loads a whole one.
struct ShortKey(Vec<u8>);

impl ShortKey {
    fn new() -> Self {
        Self([&[0x30, 0x81, 0x89, 2, 0x81, 0x81, 0][..], &[0xc7; 128], &[2, 3, 1, 0, 1]].concat())
    }
}

impl PublicKeyData for ShortKey {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &rcgen::PKCS_RSA_SHA256
    }
}

async fn server_with(certificate: &rcgen::Certificate, key: &KeyPair) -> Sim {
    let key = any_supported_type(&PrivatePkcs8KeyDer::from(key.serialize_der()).into()).unwrap();
    let pair = SingleCertAndKey::from(CertifiedKey::new(vec![certificate.der().clone()], key));
    let tls = ServerConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
    let tls = tls.unwrap().with_no_client_auth().with_cert_resolver(Arc::new(pair));
    Sim::start(sim::Options { tls: Some(Arc::new(tls)), ..Default::default() }).await.unwrap()
}

/// What `check --connect` says of the route, and what a request on it gets.
async fn advice_on(upstream: &str, trusted: &str) -> (String, Reply) {
    let launch = Launch::default();
    launch.write("ca.pem", trusted);
    let changes = format!(
        "outbound.ca_file = 'ca.pem'
        routes.gis = {{ upstream = '{upstream}', credential = 'none', access = 'public' }}"
    );
    let world = World::launch(start_sim().await, &changes, launch.clone()).await;
    let checked = launch.run(&["check", "--connect"]).await.stdout;
    let line = checked.lines().find(|line| line.contains(" route gis: ")).unwrap();
    (line.into(), world.proxy.browser().get("/arcgis/rest/info?f=json").await)
}

#[tokio::test]
async fn each_fault_of_a_servers_certificate_has_its_own_cause_and_remedy() {
    let (authority, key) = (Authority::new(), KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap());
    let sound = || made_out_to(&["127.0.0.1"]);
    let (mut only_common_name, mut marked, mut expired) = (made_out_to(&[]), sound(), sound());
    only_common_name.distinguished_name.push(DnType::CommonName, "127.0.0.1");
    marked.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    expired.not_after = (SystemTime::now() - DAY).into();
    let mut stranger = CertificateParams::default();
    stranger.distinguished_name.push(DnType::CommonName, "Town Hall");
    let stranger = rcgen::Issuer::new(stranger, KeyPair::generate().unwrap());

    // The certificate, the check's words, those of a reply, and words that would mislead.
    let cases = [
        (sound().self_signed(&key).unwrap(), "is self-signed", "self-signed", "issuer"),
        (sound().signed_by(&key, &stranger).unwrap(), "CN=Town Hall", "ca_file", "self-signed"),
        (authority.sign(&only_common_name, &key), "no subject alternative name", "(SAN)", "ca_file"),
        (only_common_name.self_signed(&key).unwrap(), "self-signed certificate has no subject", "ca_file", "Export"),
        (authority.sign(&sound(), &ShortKey::new()), "only 1024 bits", "2048 bits", "ca_file"),
        (marked.self_signed(&key).unwrap(), "CA:TRUE", "CA:TRUE", "Export"),
        (authority.sign(&expired, &key), "expired on", "renew it", "ca_file"),
        (authority.sign(&made_out_to(&["gis.example.com"]), &key), "to gis.example.com, not", "host name", "ca_file"),
    ];
    for (certificate, checked, answered, misleading) in cases {
        let server = server_with(&certificate, &key).await;
        let (line, reply) = advice_on(&server.server_url(), &authority.pem()).await;
        assert!(line.starts_with("FAIL route gis") && line.contains(checked) && !line.contains(misleading), "{line}");
        reply.expect(502).says(answered);
        assert!(server.seen().is_empty());
    }
}

#[tokio::test]
async fn the_remedy_for_a_self_signed_certificate_works() {
    let key = KeyPair::generate().unwrap();
    let certificate = made_out_to(&["127.0.0.1"]).self_signed(&key).unwrap();
    let server = server_with(&certificate, &key).await;
    let (line, reply) = advice_on(&server.server_url(), &certificate.pem()).await;
    assert!(line.starts_with("ok"), "{line}");
    reply.expect(200);
}

#[tokio::test]
async fn a_handshake_that_is_reset_or_cut_off_is_named_as_such() {
    // Closing with bytes unread resets the connection.
    for bytes_read in [1, 4096] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let upstream = format!("https://{}/arcgis", listener.local_addr().unwrap());
        let hang_up = async {
            loop {
                let _ = listener.accept().await.unwrap().0.read(&mut vec![0; bytes_read]).await;
            }
        };
        let trusted = Authority::new().pem();
        let (line, reply) = tokio::select! { said = advice_on(&upstream, &trusted) => said, () = hang_up => panic!() };
        assert!(line.contains("during the TLS handshake") && !line.contains("DNS"), "{line}");
        reply.expect(502).says("during the TLS handshake");
    }
}

#[tokio::test]
async fn a_server_that_asks_for_a_client_certificate_is_named_as_such() {
    let (authority, provider) = (Authority::new(), Arc::new(default_provider()));
    let trusted = authority.pem();
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(trusted.as_bytes()).unwrap()).unwrap();
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap();
    let tls = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let mut tls =
        tls.with_client_cert_verifier(verifier).with_cert_resolver(authority.server_config().cert_resolver.clone());
    for protocol in ["http/1.1", "h2"] {
        tls.alpn_protocols = vec![protocol.into(), "http/1.1".into()];
        let (listener, acceptor) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), TlsAcceptor::from(Arc::new(tls.clone())));
        let upstream = format!("https://{}/arcgis", listener.local_addr().unwrap());
        let refuse = async {
            loop {
                let handshake = acceptor.accept(listener.accept().await.unwrap().0).into_fallible();
                tokio::spawn(async move {
                    // Closing with bytes unread would reset the connection before the alert is read.
                    handshake.await.unwrap_err().1.read_to_end(&mut Vec::new()).await
                });
            }
        };
        let (line, reply) = tokio::select! { said = advice_on(&upstream, &trusted) => said, () = refuse => panic!() };
        assert!(line.starts_with("FAIL") && line.contains("asks for a client certificate"), "{protocol}: {line}");
        reply.expect(502).says("asks for a client certificate");
    }
}
