//! nginx before the simulator, as an HTTP/2 upstream that is not hyper. It needs Linux and `nginx`.

#[path = "../support/mod.rs"]
mod support;

use std::process::Stdio;

use futures_util::future::join_all;
use support::*;
use tokio::{
    net::TcpStream,
    process::{Child, Command},
};

struct Site {
    world: World,
    editor: Browser,
    nginx: Launch,
    _process: Child,
}

impl Site {
    async fn start(directives: &str) -> Self {
        let (sim, nginx, port) = (Sim::start(Default::default()).await.unwrap(), Launch::default(), free_port());
        let (certificate, key) = COMMON_AUTHORITY.issue();
        let temp = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path temp;"));
        let settings = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr crit; events {{}}
            http {{
                log_format protocols $server_protocol; access_log access.log protocols; client_max_body_size 0; {}
                server {{
                    listen 127.0.0.1:{port} ssl http2; ssl_certificate site.pem; ssl_certificate_key site.pem;
                    {directives}
                    location / {{
                        proxy_pass {}; proxy_http_version 1.1; proxy_next_upstream off;
                        proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $http_connection;
                    }}
                }}
            }}",
            temp.concat(),
            sim.origin()
        );
        nginx.write("site.pem", certificate + &key).write("nginx.conf", settings);
        let mut command = Command::new("nginx");
        command.arg("-p").arg(nginx.folder.path()).args(["-c", "nginx.conf"]).stdin(Stdio::null());
        let process = command.kill_on_drop(true).spawn().expect("nginx is installed");
        eventually("nginx listens", async || TcpStream::connect(("127.0.0.1", port)).await.is_ok()).await;
        let changes = format!("routes.gis.upstream = 'https://127.0.0.1:{port}/arcgis'");
        let world = World::launch(sim, &changes, Launch::default().trusting(&COMMON_AUTHORITY)).await;
        Self { editor: world.sign_in("editor").await, world, nginx, _process: process }
    }

    fn protocols(&self) -> String {
        std::fs::read_to_string(self.nginx.path("access.log")).unwrap()
    }
}

#[tokio::test]
async fn every_rejection_is_healed_and_every_body_is_replayed() {
    let site = Site::start("").await;
    for (rejection, encoding) in sim::Rejection::ALL.into_iter().zip(sim::Encoding::ALL.into_iter().cycle()) {
        site.world.sim.switch(|switches| (switches.rejection, switches.encoding) = (rejection, encoding));
        site.world.sim.expire_tokens();
        site.editor.get(COUNT_PARKS).header("accept-encoding", "gzip, deflate, br").await.says(r#"{"count":36}"#);
    }
    site.world.sim.switch(|switches| switches.rejection = sim::Rejection::ALL[0]);
    for length in [0, 1, 64 << 10, (64 << 10) + 1, 9 << 20] {
        site.world.sim.expire_tokens();
        let body: Vec<_> = (0..length).map(|at| b'a' + (at % 23) as u8).collect();
        assert_eq!(site.editor.post(&format!("{ECHO}/applyEdits"), body.clone()).await.json()["sha256"], sha256(&body));
    }
    assert!(site.protocols().contains("HTTP/2.0") && !site.protocols().contains("HTTP/1"));
}

#[tokio::test]
async fn p4_each_edit_is_applied_once_under_a_stream_limit_and_frequent_goaways() {
    for directives in ["http2_max_concurrent_streams 3;", "keepalive_requests 7;"] {
        let site = Site::start(directives).await;
        site.world.sim.expire_tokens();
        let edit = |id| site.editor.post(&format!("{ECHO}/applyEdits?id={id:03}"), "f=json").into_future();
        join_all((0..150).map(edit)).await.into_iter().for_each(|reply| drop(reply.expect(200).says("editor")));
        let mut applied = site.world.sim.applied_writes();
        applied.sort();
        assert_eq!(applied, (0..150).map(|id| format!("{id:03}")).collect::<Vec<_>>(), "{directives}");
    }
}

#[tokio::test]
async fn p8_a_request_that_nginx_finds_too_large_fails_alone() {
    let site = Site::start("client_max_body_size 1m;").await;
    let gate = site.world.sim.hold_service_calls();
    let edits = (0..4).map(|_| site.editor.post(&format!("{ECHO}/applyEdits"), "f=json").into_future());
    let edits = tokio::spawn(join_all(edits));
    site.world.sim.wait_for(|counts| counts.service_calls == 4).await;
    site.editor.get(&format!("{COUNT_PARKS}&geometry={}", "~".repeat(20_000))).await.expect(414);
    // Short as text, and over twice as long in HPACK.
    let rare = tokio::spawn(site.editor.get(COUNT_PARKS).header("x-note", &"\\".repeat(4000)).into_future());
    site.world.sim.wait_for(|counts| counts.service_calls == 5).await;
    site.editor.post(&format!("{ECHO}/applyEdits"), vec![b'a'; 3 << 20]).await.expect(413);
    drop(gate);
    rare.await.unwrap().has_park_count();
    edits.await.unwrap().into_iter().for_each(|reply| drop(reply.expect(200)));
}

#[tokio::test]
async fn a_websocket_keeps_http1() {
    let site = Site::start("").await;
    site.editor.get(COUNT_PARKS).await.expect(200);
    let request = site.editor.get("/arcgis/ws/services/Vehicles/StreamServer/subscribe");
    let request = request.header("connection", "upgrade").header("upgrade", "websocket");
    let request = request.header("sec-websocket-version", "13").header("sec-websocket-key", "YSBrZXkgb2YgMTYgYnl0ZQ==");
    let reply = request.header("origin", &site.world.proxy.public_url).begin().await.unwrap();
    assert_eq!(reply.status(), 101);
}
