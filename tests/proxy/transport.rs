//! TLS in both directions, HTTP/2 and the outbound proxy.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use crate::support::{
    frames::{GOAWAY, HEADERS, RST_STREAM, frame},
    *,
};

async fn secure_sim(authority: &Authority) -> Sim {
    let tls = if upstream_speaks_http2() { authority.server_config_with_http2() } else { authority.server_config() };
    Sim::start(sim::Options { tls: Some(tls), ..Default::default() }).await.unwrap()
}

fn count_parks(browser: &Browser, padding: usize) -> http::Request<Empty<Bytes>> {
    let request = http::Request::get(format!("https://localhost{COUNT_PARKS}"))
        .header("cookie", "a=b")
        .header("cookie", browser.cookies());
    request.header("x-padding", "a".repeat(padding)).body(Empty::new()).unwrap()
}

#[tokio::test]
async fn a_private_authority_is_trusted_only_through_ca_file() {
    let (authority, launch) = (Authority::new(), Launch::default());
    launch.write("ca.pem", format!("\u{feff}{}", authority.pem().replace('\n', "\r\n")));
    let world = World::launch(secure_sim(&authority).await, "outbound.ca_file = 'ca.pem'", launch).await;
    let editor = world.proxy.browser().trusting(&authority).signed_in("editor").await;
    world.sim.switch(|switches| switches.reject_before_body = true);
    world.sim.expire_tokens();
    assert_eq!(
        editor.post(&format!("{ECHO}/applyEdits"), vec![7; 8 << 20]).await.json()["sha256"],
        sha256(&vec![7; 8 << 20])
    );

    let world = World::launch(
        secure_sim(&authority).await,
        "routes.gis = { credential = 'none', access = 'public' }",
        Launch::default(),
    )
    .await;
    world.proxy.browser().trusting(&authority).sign_in("editor").await.expect(503).says("outbound.ca_file");
    world.proxy.browser().get(COUNT_PARKS).await.expect(502).says("outbound.ca_file");
}

#[tokio::test]
async fn the_listener_speaks_http2_and_picks_up_a_renewed_certificate() {
    let (authority, successor) = (Authority::new(), Authority::new());
    let (world, editor) = secure_listener(&authority, "").await;
    world.sim.expire_tokens();
    let reply = h2_client(&world, &authority).await.send_request(count_parks(&editor, 1)).await.unwrap();
    assert_eq!(reply.collect().await.unwrap().to_bytes(), "{\"count\":36}");

    let (certificate, key) = successor.issue();
    world.proxy.launch.write("cert.pem", certificate);
    world.proxy.log_line(&["the old certificate stays"]).await;
    connect_h2(&world, &authority).await.unwrap();
    world.proxy.launch.write("key.pem", key);
    eventually("the new certificate", async || connect_h2(&world, &successor).await.is_ok()).await;
}

#[tokio::test]
async fn s12_http2_floods_are_capped_and_another_client_is_served() {
    let authority = Authority::new();
    let (world, editor) = secure_listener(&authority, "").await;
    let mut client = h2_client(&world, &authority).await;
    assert!(client.send_request(count_parks(&editor, 100 << 10)).await.map_or(true, |reply| reply.status() == 431));

    let (client, gate) = (h2_client(&world, &authority).await, world.sim.hold_service_calls());
    let start = |_| tokio::spawn(client.clone().send_request(count_parks(&editor, 1)));
    let held: Vec<_> = (0..300).map(start).collect();
    world.sim.wait_for(|counts| counts.service_calls >= 100).await;
    editor.get("/_auth/session").await.expect(200);
    assert_eq!(world.sim.counts().service_calls, 100);
    held.iter().for_each(|request| request.abort());
    world.proxy.log_line(&["request", "status=0"]).await;
    for _ in 0..1000 {
        let request = start(0);
        tokio::task::yield_now().await;
        request.abort();
    }
    drop(gate);
    editor.get(COUNT_PARKS).await.has_park_count();
}

#[tokio::test]
async fn s12_an_http2_connection_that_brings_no_whole_request_is_closed() {
    let authority = Authority::new();
    let (world, _) = secure_listener(&authority, "limits.request_timeout = '4s'").await;
    let mut stalled = connect_h2(&world, &authority).await.unwrap();
    stalled.write_all(&[PREFACE, &frame(HEADERS, 0, 1, b"\x82")].concat()).await.unwrap();
    for mut socket in [stalled, connect_h2(&world, &authority).await.unwrap()] {
        let _ = tokio::time::timeout(MAX_WAIT, socket.read_to_end(&mut Vec::new()))
            .await
            .expect("the connection is closed");
    }
}

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

/// As when a map is panned over a link that stalled.
#[tokio::test]
async fn a_burst_of_cancelled_streams_does_not_cost_the_others_their_connection() {
    let authority = Authority::new();
    let (world, _) = secure_listener(&authority, "").await;
    // A whole GET of https://a/.
    let get = |stream| frame(HEADERS, 5, stream, b"\x82\x87\x84\x01\x01a");
    let cancelled = (1..199).step_by(2).flat_map(|stream| [get(stream), frame(RST_STREAM, 0, stream, &[0, 0, 0, 8])]);
    let mut socket = connect_h2(&world, &authority).await.unwrap();
    socket.write_all(&[PREFACE.into(), cancelled.flatten().collect(), get(199)].concat()).await.unwrap();
    let mut head = [0; 9];
    while (head[3], head[8]) != (HEADERS, 199) {
        socket.read_exact(&mut head).await.unwrap();
        assert_ne!(head[3], GOAWAY);
        socket.read_exact(&mut vec![0; u16::from_be_bytes([head[1], head[2]]).into()]).await.unwrap();
    }
}

#[tokio::test]
async fn an_http2_stream_that_takes_nothing_loses_its_upstream_connection() {
    let (authority, server) = (Authority::new(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let upstream = format!("routes.gis.upstream = 'http://{}/arcgis'", server.local_addr().unwrap());
    let (world, editor) = secure_listener(&authority, &format!("{upstream}\nlimits.send_timeout = '2s'")).await;
    let reply = h2_client(&world, &authority).await.send_request(count_parks(&editor, 1));
    let endless = async {
        let mut socket = BufReader::new(server.accept().await.unwrap().0);
        while socket.read_line(&mut String::new()).await.unwrap() > 2 {}
        socket.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
        while socket.write_all(&[b'['; 1 << 16]).await.is_ok() {}
    };
    let (reply, ()) = tokio::time::timeout(MAX_WAIT, async { tokio::join!(reply, endless) }).await.unwrap();
    assert!(reply.unwrap().collect().await.is_err());
}

#[tokio::test]
async fn a_server_that_shares_no_cipher_is_named_as_such() {
    let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let world = World::start(&format!("routes.gis.upstream = 'https://{}/arcgis'", server.local_addr().unwrap())).await;
    let refuse = async {
        let mut socket = server.accept().await.unwrap().0;
        // A fatal handshake_failure alert.
        socket.write_all(b"\x15\x03\x03\0\x02\x02\x28").await.map(|()| socket)
    };
    tokio::join!(world.sign_in("editor").await.get(COUNT_PARKS), refuse).0.expect(502).says("GCM");
}

#[tokio::test]
async fn https_proxy_serves_the_portal_and_upstreams_alike_and_no_proxy_exempts() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, tunnels) = (listener.local_addr().unwrap(), Arc::<Mutex<Vec<String>>>::default());
    let log = tunnels.clone();
    tokio::spawn(async move {
        loop {
            let (mut client, mut head) = (BufReader::new(listener.accept().await.unwrap().0), String::new());
            while client.read_line(&mut head).await.unwrap() > 2 {}
            let mut server =
                TcpStream::connect(head.split(' ').nth(1).filter(|target| target.starts_with("127.0.0.1:")).unwrap())
                    .await
                    .unwrap();
            log.lock().unwrap().push(head);
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut client, &mut server).await });
        }
    });
    let authority = Authority::new();
    for (exempt, is_used) in [("other.example", true), ("127.0.0.1", false)] {
        let launch =
            Launch::default().env("HTTPS_PROXY", format!("http://user:p%40ss@{address}")).env("NO_PROXY", exempt);
        launch.write("ca.pem", authority.pem());
        let world = World::launch(
            secure_sim(&authority).await,
            "outbound.ca_file = 'ca.pem'\nroutes.gis.upstream = '{hosted}'",
            launch,
        )
        .await;
        world.proxy.browser().trusting(&authority).signed_in("editor").await.get(COUNT_PARKS).await.has_park_count();
        let heads = std::mem::take(&mut *tunnels.lock().unwrap());
        for server in [world.sim.portal_url(), world.sim.hosted_url()] {
            let target = server.split('/').nth(2).unwrap();
            assert_eq!(
                heads.iter().any(|head| head.contains(target) && head.contains("Basic dXNlcjpwQHNz")),
                is_used,
                "{heads:?}"
            );
        }
    }
}
