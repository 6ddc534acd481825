//! The commands, and how bad settings stop them.

use crate::support::*;

#[tokio::test]
async fn the_demo_signs_in_and_heals_with_nothing_set_up() {
    let demo = Launch::default().args(&["demo", "--listen", "127.0.0.1:0"]).start().await;
    let editor = demo.browser().signed_in("editor").await;
    editor.get("/services.js").await.says(&format!("{}/arcgis", demo.public_url));
    editor.post("/_sim/expire", "").await.expect(200);
    editor.get(COUNT_PARKS).await.has_park_count();
    assert_eq!(editor.get("/_sim/counts").await.json()["refreshes"], 1);
    assert_eq!(demo.launch.folder.path().read_dir().unwrap().count(), 0);
    assert!(run(&["demo", "--listen", "0.0.0.0:0"]).await.stderr.contains("loopback"));
}

#[tokio::test]
async fn serve_runs_on_flags_alone() {
    let sim = start_sim().await;
    let flags = fill_in(
        &sim,
        "serve --listen 127.0.0.1:0 --portal {portal} --client-id {client_id} --allow-org {org} --upstream {server} --upstream {federated}/rest/services/ --upstream /more={hosted}",
    );
    let proxy = Launch::default()
        .args(&flags.split(' ').collect::<Vec<_>>())
        .env("ARCGATE_PORTAL__CLIENT_SECRET", sim::CLIENT_SECRET)
        .start()
        .await;
    sim.register_redirect(format!("{}/_auth/callback", proxy.public_url));
    let editor = proxy.browser().signed_in("editor").await;
    for route in ["/arcgis", "/server", "/more"] {
        editor.get(&COUNT_PARKS.replace("/arcgis", route)).await.has_park_count();
    }
    proxy.browser().sign_in("outsider").await.expect(403);

    let flags: Vec<_> = flags.split(' ').skip(1).collect();
    let listed = proxy.launch.run(&[&["sessions", "list"], &flags[..]].concat()).await;
    assert!(listed.stdout.contains("editor"), "{}", listed.stderr);
    let checked = proxy.launch.write("arcgate.toml", "").run(&[&["check"], &flags[..]].concat()).await;
    assert!(checked.stderr.contains("arcgate.toml is not read"), "{}", checked.stderr);
}

#[tokio::test]
async fn the_example_settings_load_and_check_writes_nothing() {
    let examples: Vec<_> = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config"))
        .unwrap()
        .map(|file| file.unwrap().path())
        .collect();
    assert!(examples.len() >= 3);
    for example in examples {
        let launch = Launch::default();
        let output = launch
            .write("arcgate.toml", std::fs::read(&example).unwrap())
            .run(&["check", "--config", "arcgate.toml"])
            .await;
        assert!(
            output.succeeded && output.stdout.contains("/_auth/callback") && output.stdout.contains("route "),
            "{example:?}: {}",
            output.stderr
        );
        assert!(output.stderr.contains("arcgate.toml: portal.client_id: still holds"), "{}", output.stderr);
        assert!(!launch.path("data").exists());
    }
}

#[tokio::test]
async fn bad_settings_stop_the_start_with_file_key_and_remedy_and_no_secret() {
    let (sim, taken) = (start_sim().await, std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let cases = [
        ("portal.client_secert = 'HUSH'", "portal.client_secert: is no setting here; did you mean client_secret?"),
        ("session.store = 'redis://:HUSH@127.0.0.1:1'", "session.sealing_keys: is missing; replicas on Redis"),
        (
            "session.sealing_keys = ['HUSH']",
            "session.sealing_keys: each key must be 32 bytes in base64; `arcgate keygen`",
        ),
        ("routes.gis.upstream = 'https://a:HUSH@127.0.0.1:1'", "routes.gis.upstream: holds a user name or password"),
        ("outbound.ca_file = 'missing.pem'", "outbound.ca_file: cannot read missing.pem"),
        (
            "tls = { cert_file = 'arcgate.toml', key_file = 'arcgate.toml' }",
            "tls.cert_file: arcgate.toml holds no certificate",
        ),
        ("data_dir = 'arcgate.toml'", "data_dir: cannot use"),
        (&format!("listen = '{}'", taken.local_addr().unwrap()), "another program has this port"),
    ];
    for (change, complaint) in cases {
        let output = Launch::default()
            .write("arcgate.toml", settings(&sim, change))
            .run(&["serve", "--config", "arcgate.toml"])
            .await;
        let is_clear = output.stderr.contains("arcgate.toml: ") && output.stderr.contains(complaint);
        assert!(
            !output.succeeded && is_clear && !output.stderr.contains("HUSH") && output.stdout.is_empty(),
            "{change}: {}",
            output.stderr
        );
    }
    assert!(run(&["serve", "--config", "absent.toml"]).await.stderr.contains("absent.toml: cannot read"));
}

#[tokio::test]
async fn keygen_prints_one_new_key_that_the_settings_take() {
    let (first, second) = (run(&["keygen"]).await, run(&["keygen"]).await);
    assert!(first.stdout.len() == 44 && first.stderr.is_empty() && first.stdout != second.stdout);
    let world = World::start(&format!("session.sealing_keys = ['{}']", first.stdout.trim())).await;
    world.sign_in("editor").await.get(COUNT_PARKS).await.has_park_count();
    assert!(!world.proxy.launch.path("data/sealing.key").exists());
}

#[tokio::test]
async fn help_version_and_completions_work() {
    assert!(run(&["--help"]).await.stdout.contains("arcgate import proxy.config"));
    assert_eq!(run(&["--version"]).await.stdout, concat!("arcgate ", env!("CARGO_PKG_VERSION"), "\n"));
    assert!(run(&["completions", "powershell"]).await.stdout.contains("--allow-org"));
}

#[tokio::test]
async fn sessions_fails_where_no_proxy_has_run_and_check_makes_no_store() {
    let (sim, launch) = (start_sim().await, Launch::default());
    sim.register_redirect("https://maps.example.com/_auth/callback");
    launch.write("arcgate.toml", settings(&sim, "public_url = 'https://maps.example.com'"));
    assert!(launch.run(&["check", "--connect"]).await.succeeded);
    assert_eq!(launch.folder.path().read_dir().unwrap().count(), 1);
    for has_folder in [false, true] {
        if has_folder {
            launch.write("data/parks.csv", "");
        }
        for command in
            [&["sessions", "revoke", "--all"][..], &["sessions", "revoke", "--user", "a"], &["sessions", "list"]]
        {
            let output = launch.run(command).await;
            assert!(
                !output.succeeded && output.stdout.is_empty() && output.stderr.contains("data_dir"),
                "{}",
                output.stderr
            );
        }
    }
    assert_eq!(launch.path("data").read_dir().unwrap().count(), 1);

    launch.start().await.kill().await;
    assert_eq!(launch.run(&["sessions", "revoke", "--all"]).await.stdout, "Ended 0.\n");
}

#[tokio::test]
async fn a_name_that_matches_nobody_is_said_to_and_is_no_failure() {
    let world = World::start("").await;
    let editor = world.sign_in("editor").await;
    let cases = [
        (["revoke", "--user", "edtior"], "matches the user \"edtior\"; did you mean \"editor\"?"),
        (["list", "--user", "nobody"], "matches the user \"nobody\"; `arcgate sessions list`"),
        (["revoke", "--id", "AAAAAAAAAAAA"], "matches that id"),
    ];
    for (arguments, words) in cases {
        let output = world.proxy.launch.run(&[&["sessions"], &arguments[..]].concat()).await;
        assert!(output.succeeded && output.stderr.contains(words), "{}", output.stderr);
    }
    editor.get(COUNT_PARKS).await.has_park_count();
    assert_eq!(world.proxy.launch.run(&["sessions", "revoke", "--user", " Editor"]).await.stderr, "");
}

#[tokio::test]
async fn an_entry_that_can_admit_nobody_gets_a_warning_in_any_allow_list() {
    let changes =
        "signin.allow = { groups = ['{editors}', 'GIS Editors'], orgs = ['{org}', 'town.maps.arcgis.com', '*'] }
        admin.allow = { groups = ['Admins'], users = ['editor', 'jo@TOWN', 'Parks Editor'] }
        routes.gis.allow.groups = ['https://gis.example.com/portal/home/group.html?token=HUSH']";
    let world = World::start(changes).await;
    let checked = world.proxy.launch.run(&["check"]).await;
    let warnings = [
        "signin.allow.groups: \"GIS Editors\" is no group id",
        "signin.allow.orgs: \"town.maps.arcgis.com\" is no organisation id",
        "admin.allow.groups: \"Admins\"",
        "admin.allow.users: \"Parks Editor\"",
        "routes.gis.allow.groups",
    ];
    for said in [checked.stderr, world.proxy.log()] {
        let is_whole = warnings.iter().all(|warning| said.contains(warning)) && said.matches(".allow.").count() == 5;
        assert!(checked.succeeded && is_whole && !said.contains("HUSH"), "{said}");
    }
}

/// The lines that `check` prints about these settings, one for each mistake.
async fn mistakes_in(settings: &str) -> Vec<String> {
    let output = Launch::default().write("arcgate.toml", settings).run(&["check"]).await;
    assert!(!output.succeeded && !output.stderr.contains("HUSH"), "{settings}\n{}", output.stderr);
    output.stderr.lines().skip(1).map(String::from).collect()
}

const SOUND: &str = "portal.url = 'https://127.0.0.1:1/portal'
    portal.client_id = 'a'
    routes.a.path = '/a'
    routes.a.upstream = 'https://127.0.0.1:1/server'
";

#[tokio::test]
async fn check_lists_mistakes_of_every_kind_together() {
    let settings = r#"
        data_dir = "C:\Users\gis"
        workers = 0
        workers = 2
        lisen = 1
        portal = { url = 'https://127.0.0.1:1/portal' }
        tls = { cert_file = 'cert.pem', key_file = 'key.pem' }
        outbound.ca_file = 'ca.pem'
        log.file = '.'
        monitoring.listen = '0.0.0.0:8080'
        credentials.a = { kind = 'apikey', key = 'HUSH', paramter = 'a' }
        [session]
        store = 'redis://a,b'
        store_password = “HUSH”
        sealing_keys = 'HUSH'
        [routes]
        a = { path = '/a', upstream = 'gis' }
        b = { path = '/a', upstream = 'gis' }
        c = { upstream = 'gis' }
    "#;
    let expected = "line 2|line 4|line 14|workers: |lisen: |portal.client_id: |tls.cert_file: |tls.key_file: \
        |outbound.ca_file: |log.file: |monitoring.listen: |credentials.a.kind: |credentials.a.paramter: \
        |session.store: |session.sealing_keys: |routes.a.upstream: |routes.b.upstream: |routes.c.upstream: \
        |routes.b.path: |routes.c.path: ";
    let found = mistakes_in(settings).await;
    for start in expected.split('|') {
        assert!(found.iter().any(|line| line.starts_with(&format!("  arcgate.toml: {start}"))), "{start}: {found:#?}");
    }
    assert_eq!(found.len(), expected.split('|').count(), "{found:#?}");
}

#[tokio::test]
async fn one_mistake_brings_no_false_second_one() {
    let with = |more: &str| format!("{SOUND}{more}");
    let cases = [
        (SOUND.replace("https://127.0.0.1:1/portal", "gis.example.com/portal"), "portal.url"),
        (SOUND.replace("'https://127.0.0.1:1/portal'", "https://127.0.0.1:1/portal"), "line 1"),
        (SOUND.replace("'/a'", "/a"), "line 3"),
        (with("signin.allow = 'everyone'"), "signin.allow: must be a table"),
        (with("signin.allow.groups = [['a']]"), "signin.allow.groups"),
        (with("listen = '0.0.0.0:1'\npublic_url = 'maps'\nsession.same_site = 'none'"), "public_url"),
        (with("outbound.allow_plain_http = 'yes'\nfrontend.upstream = 'http://app'"), "outbound.allow_plain_http"),
        (with("legacy.paths = ['/a?']\nroutes.b.upstream = 'https://127.0.0.1:1/b'"), "legacy.paths"),
        (with("routes.a.aliases = ['gis']\nroutes.a.aliases_only = true"), "routes.a.aliases"),
        (with("routes.b = 'https://127.0.0.1:1/b'"), "routes.b: must be a table"),
        (with("credentials = 'a'\nroutes.a.credential = 'a'"), "credentials: must be a table"),
        (with("tls = { cert_file = 'a.pfx', password_file = 'absent' }"), "tls.password_file"),
        (with("data_dir = 'arcgate.toml/data'"), "data_dir: arcgate.toml is a file"),
        (SOUND.replace("portal.client_id = 'a'", "routes.a.credential = 'none'\nroutes.a.access = 'open'"), "a.access"),
    ];
    for (settings, complaint) in cases {
        let found = mistakes_in(&settings).await;
        assert!(found.len() == 1 && found[0].contains(complaint), "{settings}\n{found:#?}");
    }
    for broken in ["[portal\nlisten = 1", "trusted_proxies = ['a'\nworkers = 1\nlisten = 1"] {
        let found = mistakes_in(broken).await;
        assert!(found.len() == 2 && found[1].contains("the rest is not checked"), "{found:#?}");
    }
}
