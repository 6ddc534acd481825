//! Where the log goes, what it shows, and what happens when nobody reads it.

use sim::Stub;

use crate::support::*;

const MONITORED: &str = "monitoring.listen = '127.0.0.1:0'";

#[cfg(unix)]
#[tokio::test]
async fn p8_a_log_that_nobody_reads_holds_up_no_request_and_no_exit() {
    let gone = "routes.gone = { path = '/gone', upstream = 'http://127.0.0.1:1/arcgis', credential = 'none', access = 'public' }";
    let mut world = World::start(&format!("{MONITORED}\n{gone}")).await;
    let (editor, monitoring) = (world.sign_in("editor").await, world.proxy.monitoring().await);
    let (name, id) = ("a".repeat(250), "b".repeat(128));
    let fail = format!("GET /gone/rest/services/{name}/MapServer/{name} HTTP/1.1\r\nhost: a\r\nx-request-id: {id}\r\n");
    let batch = format!("{fail}\r\n").repeat(99) + &fail + "connection: close\r\n\r\n";
    let fail_often = async || assert_eq!(raw(&world.proxy.address, &batch).await.matches("HTTP/1.1 502").count(), 100);

    world.proxy.read_log(false);
    while monitoring.get("/metrics").await.text().contains("arcgate_log_lines_dropped_total 0") {
        fail_often().await;
    }
    editor.get(COUNT_PARKS).await.has_park_count();
    monitoring.get("/healthz").await.expect(200);
    world.proxy.read_log(true);
    eventually("the loss is reported", async || world.proxy.log().contains("were lost")).await;

    world.proxy.read_log(false);
    for _ in 0..3 {
        fail_often().await;
    }
    world.proxy.signal("TERM");
    assert!(world.proxy.exit().await.success());
}

#[cfg(unix)]
#[tokio::test]
async fn log_file_takes_the_whole_log_and_request_lines_ignore_the_level() {
    let (sim, launch, port) = (start_sim().await, Launch::default(), free_port());
    let changes =
        |level| format!("listen = '127.0.0.1:{port}'\nlog = {{ file = 'logs/deep/arcgate.log', level = '{level}' }}");
    launch.write("arcgate.toml", settings(&sim, &changes("warn")));
    let proxy = launch.spawn();
    let (log, url) = (
        || std::fs::read_to_string(launch.path("logs/deep/arcgate.log")).unwrap_or_default(),
        format!("http://127.0.0.1:{port}"),
    );
    let browser = Browser::new(url.clone(), url);
    eventually("a request's line", async || {
        browser.get("/lost").try_send().await.is_ok() && log().contains("path=/lost")
    })
    .await;
    assert!(!log().contains("listening"));

    std::fs::rename(launch.path("logs"), launch.path("archive")).unwrap();
    launch.write("arcgate.toml", settings(&sim, &changes("info")));
    proxy.signal("HUP");
    eventually("a new file, at the new level", async || log().contains("INFO reloaded")).await;
    assert_eq!(proxy.log(), "");

    let second = launch.run(&["serve"]).await;
    assert!(second.code == Some(1) && log().contains("another program has this port"), "{}", log());
}

#[tokio::test]
async fn settings_that_cannot_be_used_have_an_exit_code_of_their_own() {
    let (sim, launch) = (start_sim().await, Launch::default());
    for (changes, key) in [
        ("workers = 0", "workers"),
        ("log.file = 'arcgate.toml/log'", "log.file"),
        ("outbound.ca_file = 'no'", "ca_file"),
    ] {
        let output = launch.write("arcgate.toml", settings(&sim, changes)).run(&["serve"]).await;
        assert!(output.code == Some(78) && output.stderr.contains(key), "{}", output.stderr);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_start_on_a_full_disk_is_worth_a_restart() {
    let launch = Launch { prelude: Some("trap '' XFSZ; ulimit -f 1".into()), ..Launch::default() };
    let output = launch.write("arcgate.toml", settings(&start_sim().await, "")).run(&["serve"]).await;
    assert!(output.code == Some(1) && output.stderr.contains("data_dir"), "{:?} {}", output.code, output.stderr);
}

#[tokio::test]
async fn the_apps_files_and_404s_show_their_path_and_never_a_parameter() {
    let launch = Launch::default();
    launch.write("www/js/app.js", "1");
    let world = World::launch(start_sim().await, "frontend.dir = 'www'", launch).await;
    let editor = world.sign_in("editor").await;
    for glued in ["&token=PRIVATE", "%3Fa=PRIVATE", ";jsessionid=PRIVATE", "/agk_PRIVATE"] {
        editor.get(&format!("/lost{glued}")).await;
        editor.get(&format!("{PARKS}/query{glued}")).await;
        editor.get(&format!("/arcgis/rest/services/Parks{glued}/MapServer")).await;
    }
    editor.get("/js/app.js?v=PRIVATE").await.expect(200);
    let missing = editor.navigate("/js/missing.js?v=PRIVATE").await.expect(404);
    let id = missing.header("x-request-id").to_owned();
    missing.says(&id);
    world.proxy.log_line(&[&format!("id={id} "), "path=/js/missing.js ", "status=404"]).await;
    let line = world.proxy.log_line(&["route=frontend path=/js/app.js ", "status=200"]).await;
    assert!(
        !line.contains("cut_off") && !world.proxy.log().to_lowercase().contains("private"),
        "{}",
        world.proxy.log()
    );
}

#[tokio::test]
async fn without_a_frontend_the_root_leads_to_the_account_page() {
    let world = World::start("").await;
    assert_eq!(world.proxy.browser().navigate("/").await.location(), format!("{}/_auth/", world.proxy.public_url));
    world.proxy.browser().get("/other").await.expect(404);
    world.proxy.log_line(&["path=/other ", "status=404"]).await;
}

#[tokio::test]
async fn errors_inside_replies_are_logged_and_counted_under_few_labels() {
    let open = "routes.open = { path = '/open', upstream = '{hosted}', credential = 'none', access = 'public' }";
    let world = World::start(&format!("{MONITORED}\n{open}")).await;
    let editor = world.sign_in("editor").await;
    world.sim.expire_tokens();
    for code in [400, 500, 500, 601, 602] {
        world.sim.stub(
            "Bad/MapServer/0/query",
            Stub::new("application/json", format!(r#"{{"error":{{"code":{code}}}}}"#).into_bytes()),
        );
        editor.get("/arcgis/rest/services/Bad/MapServer/0/query").await.expect(200);
        world.proxy.log_line(&[&format!("status=200 arcgis_error={code} ")]).await;
    }
    editor.get(&COUNT_PARKS.replace("/arcgis", "/open")).await.says("499");
    editor.get(&format!("{}&token=wrong", COUNT_PARKS.replace("/arcgis", "/open"))).await.says("498");
    let metrics = world.proxy.monitoring().await.get("/metrics").await.text();
    let mut counted: Vec<_> = metrics
        .lines()
        .filter_map(|line| line.strip_prefix("arcgate_arcgis_errors_total"))
        .filter(|line| !line.ends_with(" 0"))
        .collect();
    counted.sort_unstable();
    let expected = [("gis", "400", 1), ("gis", "500", 2), ("gis", "other", 2), ("open", "498", 1), ("open", "499", 1)];
    assert_eq!(counted, expected.map(|(route, code, count)| format!(r#"{{route="{route}",code="{code}"}} {count}"#)));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn p9_a_line_that_a_full_disk_tore_is_ended_before_the_next_one_and_after_a_restart() {
    for (prelude, file) in [("trap '' XFSZ", "log.file = 'log'"), ("trap '' XFSZ; exec 2>>log", "")] {
        let (sim, port) = (start_sim().await, free_port());
        let launch = Launch { prelude: Some(prelude.into()), ..Launch::default() };
        let changes = format!("listen = '127.0.0.1:{port}'\nsession.store = 'memory'\nlog.format = 'json'\n{file}");
        launch.write("arcgate.toml", settings(&sim, &changes));
        let log = || std::fs::read_to_string(launch.path("log")).unwrap_or_default();
        let ask = async |path: &str| {
            let url = format!("http://127.0.0.1:{port}");
            eventually("a reply", async || Browser::new(url.clone(), url.clone()).get(path).try_send().await.is_ok())
                .await;
        };
        let logs = async |path: &str| {
            ask(path).await;
            eventually("the line", async || log().contains(path) && log().ends_with('\n')).await;
        };
        let tear = async |proxy: &Proxy| {
            let full = log().len() + 10;
            proxy.limit_file_size(&full.to_string());
            ask("/torn").await;
            eventually("a full disk", async || log().len() == full).await;
        };

        let mut proxy = launch.spawn();
        logs("/first").await;
        tear(&proxy).await;
        proxy.limit_file_size("unlimited");
        logs("/second").await;
        logs("/third").await;
        tear(&proxy).await;
        for path in ["/after-a-torn-line", "/after-a-whole-line"] {
            proxy.kill().await;
            proxy = launch.spawn();
            logs(path).await;
        }
        let log = log();
        let torn = log.lines().filter(|line| serde_json::from_str::<serde_json::Value>(line).is_err());
        assert!(matches!(torn.map(str::len).collect::<Vec<_>>()[..], [10, 10] | [10]), "{log}");
    }
}
