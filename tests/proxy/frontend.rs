//! `[frontend]` and `portal.path`.

use crate::support::*;

async fn with_folder(changes: &str) -> World {
    let (sim, launch) = (start_sim().await, Launch::default());
    let script = [
        b"// caf\xe9\n",
        fill_in(&sim, "a('{server}/rest', '{server}2', 'HTTPS://OLD.example.com:443/gis')").as_bytes(),
    ]
    .concat();
    launch
        .write("www/index.html", "<h1>Map</h1>")
        .write("www/js/App.js", &script)
        .write("www/logo.png", &script)
        .write("www/old/Default.htm", "old");
    for secret in [
        "www/.env",
        "www/.git/config",
        "www/proxy/proxy.config",
        "www/Web.config",
        "www/WEB-INF/a",
        "www/proxy - Copy.config",
        "www/db.php",
        "outside.txt",
    ] {
        launch.write(secret, "SECRET");
    }
    #[cfg(unix)]
    for (target, link) in [("outside.txt", "www/out.txt"), ("www/.env", "www/env.txt")] {
        std::os::unix::fs::symlink(launch.path(target), launch.path(link)).unwrap();
    }
    World::launch(
        sim,
        &format!("frontend.dir = 'www'\nroutes.gis.aliases = ['https://old.example.com/gis']\n{changes}"),
        launch,
    )
    .await
}

#[tokio::test]
async fn a_folder_is_served_as_a_web_server_would_behind_the_sign_in() {
    let world = with_folder("").await;
    world.proxy.browser().get("/").await.expect(401);
    let editor = world.sign_in("editor").await;
    let index = editor.get("/").await.expect(200).says("Map");
    assert_eq!((index.header("content-type"), index.header("cache-control")), ("text/html", "private, no-cache"));
    editor.get("/").header("if-none-match", index.header("etag")).await.expect(304);
    assert_eq!(editor.get("/index.html").header("range", "bytes=4-6").await.expect(206).text(), "Map");
    assert_eq!(editor.get("/old?a=1").await.location(), format!("{}/old/?a=1", world.proxy.public_url));
    editor.get("/OLD/").await.says("old");
    editor.get("/js/").await.expect(404);
    editor.post("/index.html", "").await.expect(405);
}

#[tokio::test]
async fn a_folder_gives_away_no_secret_and_nothing_outside_it() {
    let world = with_folder("data_dir = 'www/data'").await;
    let editor = world.sign_in("editor").await;
    for path in [
        "/.env",
        "/%2Eenv",
        "/.git/config",
        "/proxy/PROXY.CONFIG",
        "/proxy%2fproxy.config.",
        "/web.config",
        "/web-inf/a",
        "/proxy%20-%20Copy.config",
        "/db.php",
        "/out.txt",
        "/env.txt",
        "/data/sealing.key",
        "/..%2foutside.txt",
    ] {
        let reply = editor.get(path).await;
        assert!(matches!(reply.status, 400 | 404) && !reply.text().contains("SECRET"), "{path}: {reply:?}");
    }
}

#[tokio::test]
async fn a_folder_that_is_also_the_data_folder_keeps_the_key_and_the_sessions() {
    let world = with_folder("data_dir = 'www'").await;
    let editor = world.sign_in("editor").await;
    editor.get("/").await.says("Map");
    for name in ["sealing.key", "sessions.db", "sessions.db-wal", "sessions.db-shm"] {
        assert!(world.proxy.launch.path("www").join(name).exists(), "{name}");
        editor.get(&format!("/{name}")).await.expect(404);
    }
}

#[tokio::test]
async fn text_files_get_public_urls_and_keep_their_other_bytes() {
    let world = with_folder("").await;
    let (editor, public, upstream) = (world.sign_in("editor").await, &world.proxy.public_url, world.sim.server_url());
    let rewritten =
        [b"// caf\xe9\n", format!("a('{public}/arcgis/rest', '{upstream}2', '{public}/arcgis')").as_bytes()].concat();
    assert_eq!(editor.get("/js/app.js").header("range", "bytes=0-30").await.expect(200).body, rewritten);
    assert_eq!(
        editor.request(http::Method::HEAD, "/js/App.js").await.header("content-length"),
        rewritten.len().to_string()
    );
    editor.get("/logo.png").await.says("OLD.example.com");

    for (setting, is_rewritten) in [("false", false), ("['*.html']", false), ("['js/**']", true)] {
        let world = with_folder(&format!("frontend.rewrite = {setting}")).await;
        assert_eq!(
            world.sign_in("editor").await.get("/js/App.js").await.text().contains(&world.proxy.address),
            is_rewritten,
            "{setting}"
        );
    }
}

#[tokio::test]
async fn everything_works_under_a_public_url_with_a_path() {
    let world = with_folder("public_url = 'http://localhost:1/maps/'").await;
    let browser = world.proxy.browser();
    let begun = browser.navigate(browser.navigate("/maps/old/?a=1").await.location()).await;
    assert_eq!(
        browser.navigate(&browser.at_portal(&begun, "editor").await).await.location(),
        "http://localhost:1/maps/old/?a=1"
    );
    assert_eq!(browser.get("/maps").await.location(), "http://localhost:1/maps/");
    // With the path, and as a balancer that strips it sends them.
    for prefix in ["/maps", ""] {
        browser.get(&format!("{prefix}/js/App.js")).await.says("'http://localhost:1/maps/arcgis/rest'");
        browser.get(&format!("{prefix}{COUNT_PARKS}")).await.has_park_count();
        browser.get(&format!("{prefix}/_auth/")).await.says("http://localhost:1/maps/_auth/logout");
    }
}

#[tokio::test]
async fn an_application_gets_the_user_and_its_own_cookies_and_no_more() {
    let app = Mock::start(|request| {
        let location = format!("location: {}", request.header("x-go").replace("SELF", &request.header("host")));
        http_reply(
            302,
            &["set-cookie: theme=dark", "set-cookie: arcgate=planted", "set-cookie: =arcgate=planted", &location],
            "",
        )
    })
    .await;
    let world =
        World::start(&format!("public_url = 'http://localhost:1/maps'\nfrontend.upstream = '{}'", app.origin)).await;
    let editor = world.sign_in("editor").await;
    for (location, public) in [
        ("/next", "http://localhost:1/maps/next"),
        ("http://SELF/next", "http://localhost:1/maps/next"),
        ("/maps/next", "/maps/next"),
        ("/maps?a=1", "/maps?a=1"),
        ("/maps", "/maps"),
        ("/mapserver", "http://localhost:1/maps/mapserver"),
        ("next", "next"),
    ] {
        let reply = editor.post("/maps/save?token=theirs", "token=theirs").header("x-go", location).await;
        assert_eq!((reply.location(), reply.headers.get_all("set-cookie").iter().count()), (public, 1));
        assert_eq!(reply.header("cache-control"), "private, no-store");
    }
    let seen = app.last();
    assert_eq!((seen.target(), &seen.body[..]), ("/save?token=theirs", &b"token=theirs"[..]));
    assert_eq!(
        ["x-forwarded-user", "cookie", "x-forwarded-prefix"].map(|name| seen.header(name)),
        ["editor", "theme=dark", "/maps"]
    );
    assert!(!seen.head.contains(sim::SECRET_MARKER));
    editor.get("/maps/index.jsp;jsessionid=A1").await.expect(302);
    assert_eq!(app.last().target(), "/index.jsp;jsessionid=A1");
    for ambiguous in ["/maps/..;jsessionid=1", "/maps/a;jsessionid=1/../b", "/maps/arcgis/rest;jsessionid=1"] {
        assert!(
            raw(&world.proxy.address, format!("GET {ambiguous} HTTP/1.0\r\n\r\n")).await.contains(" 400 "),
            "{ambiguous}"
        );
    }
    editor.post("/maps/save", "").header("origin", "https://evil.example").await.expect(403);
}

#[tokio::test]
async fn the_portal_path_keeps_an_app_on_arcgate_and_hands_it_a_placeholder() {
    let world = World::start("portal.path = '/portal'").await;
    let (stranger, editor, own) =
        (world.proxy.browser(), world.sign_in("editor").await, format!("{}/portal", world.proxy.address));
    stranger
        .get("/portal/sharing/rest/info?f=json")
        .await
        .expect(200)
        .says(&format!("http://{own}/sharing/rest/generateToken"));
    assert_eq!(
        stranger.get("/portal/home/item.html?id=1").await.location(),
        format!("{}/home/item.html?id=1", world.sim.portal_url())
    );
    stranger.post("/portal/sharing/rest/generateToken", "f=json").await.expect(401);

    world.sim.expire_tokens();
    for api in ["sharing", "sharing/rest"] {
        let portal = editor.get(&format!("/portal/{api}/portals/self?f=json")).await.json();
        let text = |name: &str| portal[name].as_str().unwrap();
        assert_eq!(
            (text("portalHostname"), format!("{}.{}", text("urlKey"), text("customBaseUrl"))),
            (&*own, own.clone())
        );
    }
    let token_calls = world.sim.counts().token_calls;
    let token = editor.post("/portal/sharing/generateToken", "f=json&username=a&password=b").await.json()["token"]
        .as_str()
        .unwrap()
        .to_owned();
    editor.get(&format!("{COUNT_PARKS}&token={token}")).await.has_park_count();
    stranger.get(&format!("{COUNT_PARKS}&token={token}")).await.expect(401);
    assert_eq!(world.sim.counts().token_calls, token_calls);
}

#[tokio::test]
async fn an_exact_route_leaves_the_urls_below_it_to_a_wider_one() {
    let app = "routes.parks = { path = '/parks', upstream = '{server}/rest/services/Parks', exact = true }";
    let world = with_folder(app).await;
    let urls = |urls: &str| fill_in(&world.sim, &urls.replace('@', "{server}/rest/services/Parks"));
    world.proxy.launch.write("www/a.js", urls("'@?f=json' '@/' '@/FeatureServer/0' `@/${kind}` '@/\\u00c4'"));
    let (text, public) = (world.sign_in("editor").await.get("/a.js").await.text().to_owned(), &world.proxy.public_url);
    let wide = format!("{public}/arcgis/rest/services/Parks");
    assert_eq!(
        text,
        format!(
            "'{public}/parks?f=json' '{public}/parks/' '{wide}/FeatureServer/0' `{wide}/${{kind}}` '{wide}/\\u00c4'"
        )
    );
}

#[tokio::test]
async fn of_two_routes_to_one_server_each_keeps_its_own_links_and_the_start_says_which_the_frontend_gets() {
    let world = with_folder("routes.staff = { path = '/staff', upstream = '{server}', federated = false }").await;
    let editor = world.sign_in("editor").await;
    for route in ["/arcgis", "/staff"] {
        editor.get(&format!("{route}/rest/info?f=json")).await.says(&format!("{}{route}/", world.proxy.public_url));
    }
    editor.get("/js/App.js").await.says("/arcgis/rest");
    world.proxy.log_line(&["routes.staff", "route gis", "first by name"]).await;
}

#[tokio::test]
async fn a_link_to_an_organisations_own_name_for_online_leads_to_its_own_route_if_it_has_one() {
    let links = "['//a.maps.arcgis.com/x', '//www.arcgis.com/x', '//other.maps.arcgis.com/x']";
    let mock = Mock::start(move |_| http_reply(200, &["content-type: application/json"], links)).await;
    let route = |name: &str, host: &str| {
        let upstream = format!("{}/{name}", mock.origin);
        format!("routes.{name} = {{ path = '/{name}', upstream = '{upstream}', aliases = ['https://{host}'] }}\n")
    };
    let world = with_folder(&(route("a", "a.maps.arcgis.com") + &route("b", "www.arcgis.com"))).await;
    world.proxy.launch.write("www/a.js", links);
    let (editor, public) = (world.sign_in("editor").await, world.proxy.public_url.trim_start_matches("http:"));
    for path in ["/a.js", "/a/rest/services", "/b/rest/services"] {
        assert_eq!(
            editor.get(path).await.text(),
            format!("['{public}/a/x', '{public}/b/x', '{public}/b/x']"),
            "{path}"
        );
    }
}

#[tokio::test]
async fn a_proxy_rule_keeps_its_prefix_for_the_urls_that_are_built_at_run_time() {
    let world = with_folder("").await;
    let rules = fill_in(&world.sim, r#"{urlPrefix:'{server}'} {"urlPrefix" : "{server}/rest"} urlPrefix: `{server}`"#);
    world.proxy.launch.write("www/a.js", fill_in(&world.sim, &format!("{rules}, c ? a.urlPrefix : '{{server}}'")));
    let editor = world.sign_in("editor").await;
    assert_eq!(
        editor.get("/a.js").await.text(),
        format!("{rules}, c ? a.urlPrefix : '{}/arcgis'", world.proxy.public_url)
    );
}

#[tokio::test]
async fn a_jobs_result_is_rewritten_even_if_it_has_the_name_of_an_operation() {
    let result = r#"{"value":{"url":"https://old.example.com/gis/rest/directories/a.zip"}}"#;
    let mock = Mock::start(move |_| http_reply(200, &["content-type: application/json"], result)).await;
    let world = World::before(&mock, "routes.gis.aliases = ['https://old.example.com/gis']").await;
    let editor = world.sign_in("editor").await;
    for name in ["Out", "Coverage", "Buffer"] {
        let reply = editor.get(&format!("/arcgis/rest/services/A/GPServer/Task/jobs/j1/results/{name}")).await;
        reply.says(&format!("{}/arcgis/rest/directories", world.proxy.public_url));
    }
}
