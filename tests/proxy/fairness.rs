//! One person cannot use up what all of them share.

use futures_util::future::join_all;
use tokio::{io::AsyncWriteExt, net::TcpStream, task::JoinSet};

use crate::support::*;

#[tokio::test]
async fn p8_one_person_gets_half_of_an_upstreams_connections_and_the_rest_of_their_requests_wait() {
    let authority = Authority::new();
    let (world, editor) = secure_listener(&authority, "outbound.max_connections = 8").await;
    let planner = world.proxy.browser().at(editor.url.clone()).trusting(&authority).signed_in("planner").await;
    let (gate, mut greedy) = (world.sim.hold_service_calls(), Vec::new());
    for _ in 0..4 {
        let mut client = h2_client(&world, &authority).await;
        greedy.extend((0..25).map(|_| tokio::spawn(client.send_request(h2_get(&editor, COUNT_PARKS)))));
    }
    world.sim.wait_for(|counts| counts.service_calls >= 4).await;
    let other = tokio::spawn(planner.get(COUNT_PARKS).into_future());
    world.sim.wait_for(|counts| counts.service_calls >= 5).await;
    editor.get("/_auth/session").await.expect(200);
    assert_eq!(world.sim.counts().service_calls, 5);

    drop(gate);
    other.await.unwrap().has_park_count();
    assert!(join_all(greedy).await.into_iter().all(|reply| reply.unwrap().unwrap().status() == 200));
}

#[tokio::test]
async fn p8_greedy_callers_leave_a_turn_for_a_newcomer_by_whatever_route_they_come() {
    let public = "routes.open = { path = '/open', upstream = '{server}', credential = 'none', access = 'public' }";
    let world = World::start(&format!("outbound.max_connections = 16\n{public}")).await;
    let [editor, planner, viewer] =
        [world.sign_in("editor").await, world.sign_in("planner").await, world.sign_in("viewer").await];
    let (_gate, mut greedy) = (world.sim.hold_service_calls(), JoinSet::new());
    let open = "/open/rest/services/Public/FeatureServer/0/query";
    for (browser, path, under_way) in [(&editor, COUNT_PARKS, 8), (&editor, open, 12), (&planner, COUNT_PARKS, 14)] {
        greedy.extend((0..20).map(|_| browser.get(path).into_future()));
        world.sim.wait_for(|counts| counts.service_calls >= under_way).await;
    }
    greedy.spawn(viewer.get(&format!("{ECHO}/query?newcomer")).into_future());
    world.sim.wait_for(|counts| counts.service_calls >= 15).await;
    viewer.get("/_auth/session").await.expect(200);
    assert_eq!(world.sim.counts().service_calls, 15);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn p8_one_persons_searches_for_missing_files_take_few_threads() {
    let launch = Launch::default();
    launch.write("www/a.js", "a");
    (0..3000).for_each(|number| drop(std::fs::File::create(launch.path(&format!("www/{number}.png"))).unwrap()));
    let world = World::launch(start_sim().await, "workers = 1\nfrontend.dir = 'www'", launch).await;
    let editor = world.sign_in("editor").await;
    let threads = || std::fs::read_dir(format!("/proc/{}/task", world.proxy.pid())).unwrap().count();
    let before = threads();
    let missing = JoinSet::from_iter((0..100).map(|number| editor.get(&format!("/{number}.gif")).into_future()));
    world.sign_in("planner").await.get("/a.js").await.expect(200);
    assert!(missing.join_all().await.iter().all(|reply| reply.status == 404));
    // An idle thread stays for ten seconds, and a new one may start just before another falls idle.
    assert!(threads() < before + 16, "{before} became {}", threads());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn p8_no_file_is_prepared_for_a_caller_who_has_left() {
    const LENGTH: u64 = 1 << 20;
    let (authority, launch) = (Authority::new(), Launch::default());
    let text: String =
        (0..LENGTH / 8).map(|number| format!("{:08x}", (number * number).wrapping_mul(2_654_435_761) as u32)).collect();
    for number in 0..80 {
        launch.write(&format!("www/{number}.js"), &text);
    }
    launch.write("www/small.js", "a");
    let world = World::launch(start_sim().await, "frontend.dir = 'www'", launch.with_tls(&authority)).await;
    let editor = world.proxy.browser().over_http2(&authority).signed_in("editor").await;
    let before = world.proxy.bytes_read();
    let get = |number| editor.get(&format!("/{number}.js")).header("accept-encoding", "gzip").into_future();
    let mut visit = JoinSet::from_iter((0..80).map(get));
    visit.join_next().await.unwrap().unwrap().expect(200);
    drop(visit);
    editor.get("/small.js").await.expect(200);
    assert!(world.proxy.bytes_read() - before < 40 * LENGTH);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn ranges_of_a_long_text_read_it_whole_only_once() {
    const LENGTH: u64 = 9 << 20;
    let launch = Launch::default();
    launch.write("www/long.json", vec![b' '; LENGTH as usize]).write("www/kept.json", vec![b' '; 1 << 20]);
    let world = World::launch(start_sim().await, "frontend.dir = 'www'", launch).await;
    let (editor, before) = (world.sign_in("editor").await, world.proxy.bytes_read());
    for (start, path) in (0..20).zip(["/long.json", "/kept.json"].into_iter().cycle()) {
        let reply = editor.get(path).header("range", &format!("bytes={start}-{}", start + 9)).await.expect(206);
        assert_eq!(reply.body.len(), 10);
    }
    assert!(world.proxy.bytes_read() - before < LENGTH + (2 << 20));
}

#[tokio::test]
async fn p8_a_wait_for_a_connection_that_lasts_too_long_gets_503() {
    let world = World::start("outbound.max_connections = 2\nlimits.request_timeout = '3s'").await;
    let (editor, gate) = (world.sign_in("editor").await, world.sim.hold_service_calls());
    let first = tokio::spawn(editor.get(COUNT_PARKS).into_future());
    world.sim.wait_for(|counts| counts.service_calls == 1).await;
    editor.post(&format!("{ECHO}/applyEdits"), "a").await.expect_error(503, "NO_ROOM").says("outbound.max_connections");
    drop(gate);
    first.await.unwrap().has_park_count();
    assert_eq!(world.sim.counts().service_calls, 1);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn idle_connections_of_all_workers_count_against_the_limit() {
    let server = Mock::agreeable().await;
    let world = World::before(&server, "outbound.max_connections = 1\nworkers = 4").await;
    let editor = world.sign_in("editor").await;
    let request =
        format!("GET {COUNT_PARKS} HTTP/1.1\r\nhost: a\r\nconnection: close\r\ncookie: {}\r\n\r\n", editor.cookies());
    for _ in 0..8 {
        assert!(raw(&world.proxy.address, &request).await.starts_with("HTTP/1.1 200"));
    }
    // Connections to the server that are established, as the kernel lists them.
    let remote = format!(":{:04X} 01 ", server.origin.rsplit(':').next().unwrap().parse::<u16>().unwrap());
    assert!(
        server.connections() > 1 && std::fs::read_to_string("/proc/net/tcp").unwrap().matches(&remote).count() <= 1
    );
}

#[tokio::test]
async fn p8_stalled_uploads_leave_room_for_other_peoples_edits() {
    let world = World::start("limits.max_spool = '16MiB'").await;
    let (editor, planner) = (world.sign_in("editor").await, world.sign_in("planner").await);
    let mut stalled = Vec::new();
    for length in [vec![1 << 20; 50], (4..20).rev().flat_map(|power| [1 << power; 3]).collect()].concat() {
        let mut socket = TcpStream::connect(&world.proxy.address).await.unwrap();
        let _ =
            socket.write_all((post_head(&editor, "content-length: 9000000") + &"a".repeat(length)).as_bytes()).await;
        stalled.push(socket);
    }
    world.proxy.log_line(&["user=editor", "ARCGATE_NO_ROOM"]).await;
    for length in [14, 2 << 20] {
        planner.post(&format!("{ECHO}/applyEdits"), vec![b'a'; length]).await.expect(200);
    }
}

#[tokio::test]
async fn made_up_servers_on_a_federated_route_cost_no_token_call() {
    let server = Mock::start(|request| match request.target() {
        target if !target.starts_with("/real/rest/services") => http_reply(404, &[], ""),
        _ => http_reply(498, &[], ""),
    })
    .await;
    let world = public_federated_route(&server).await;
    for number in 0..50 {
        world.proxy.browser().get(&format!("/gis/typo{number}/rest/services")).await.expect(404);
    }
    assert_eq!(world.sim.counts().token_calls, 1);
    // A server that hides its rest/info shows itself by rejecting the portal's token.
    world.proxy.browser().get("/gis/real/rest/services").await;
    assert!(world.sim.counts().token_calls > 1 && longest_record(&world) < 4000);
}

#[tokio::test]
async fn a_host_that_answers_for_any_server_does_not_grow_a_record_beyond_16_kb() {
    let server = Mock::agreeable().await;
    let world = public_federated_route(&server).await;
    for number in (0..100).chain([0]) {
        let name = format!("{}{number}", "a".repeat(number * 4));
        world.proxy.browser().get(&format!("/gis/{name}/rest/services")).await.expect(200);
    }
    assert!((5000..16_000).contains(&longest_record(&world)), "{}", longest_record(&world));
}

async fn public_federated_route(server: &Mock) -> World {
    let changes = format!(
        "routes.gis = {{ path = '/gis', upstream = '{}', federated = true, access = 'public', credential = 'app' }}
         credentials.app = {{ kind = 'app', client_id = '{{client_id}}', client_secret = '{{client_secret}}' }}",
        server.origin
    );
    World::start(&changes).await
}

fn longest_record(world: &World) -> u32 {
    world.proxy.launch.database().query_row("SELECT max(length(value)) FROM entries", [], |row| row.get(0)).unwrap()
}

#[tokio::test]
async fn the_account_page_finds_sessions_that_the_index_lacks_and_forgets_ended_ones() {
    let mut world = World::start("personal_keys.enabled = true").await;
    let (editor, second) = (world.sign_in("editor").await, world.sign_in("editor").await);
    editor.make_key("editor", "Nightly").await;
    world.sign_in("planner").await.make_key("planner", "Not mine").await;
    let is_complete =
        |page: String| page.contains("Nightly") && page.contains("Another browser") && !page.contains("Not mine");
    assert!(is_complete(editor.get("/_auth/").await.text()));

    // As when a replica of the first release has made them.
    let database = world.proxy.launch.database();
    database.execute("DELETE FROM entries WHERE key LIKE 'index:%' AND key != 'index:scanned'", []).unwrap();
    eventually("a scan finds them", async || is_complete(editor.get("/_auth/").await.text())).await;

    // As when the first release has made the whole store.
    world.proxy.kill().await;
    database.execute("DELETE FROM entries WHERE key LIKE 'index:%'", []).unwrap();
    let again = world.proxy.launch.start().await;
    editor.at(again.url()).get("/_auth/").await.says("Nightly");
    second.at(again.url()).post("/_auth/logout", "").header("origin", &again.public_url).await.expect(200);
    assert!(!editor.at(again.url()).get("/_auth/").await.text().contains("Another browser"));
}
