//! resource-proxy's URL form, and `arcgate import`.

use crate::support::*;

const PROXY: &str = "/proxy/proxy.ashx";
const LEGACY: &str = "legacy.paths = ['/proxy/proxy.ashx']\nroutes.gis.aliases = ['https://gis.example.com/server']";
const COUNT: &str = "/rest/services/Parks/FeatureServer/0/query?where=1%3D1&returnCountOnly=true&f=json";

#[tokio::test]
async fn a_target_in_any_spelling_takes_the_ordinary_way() {
    let world = World::start(LEGACY).await;
    let editor = world.sign_in("editor").await;
    let (upstream, public) = (world.sim.server_url(), format!("{}/arcgis", world.proxy.public_url));
    for server in [&*upstream, &public, "HTTP://GIS.example.com/SERVER", "//gis.example.com:443//server"] {
        world.sim.expire_tokens();
        editor.get(&format!("{PROXY}?{server}{COUNT}")).await.has_park_count();
    }
    editor
        .get(&format!("/Proxy/Proxy.ashx?{}", encode(&format!("{upstream}{}", COUNT.replace("1%3D1", "1 = 1")))))
        .await
        .has_park_count();
    let echo = format!("{PROXY}?{upstream}/rest/services/Echo/FeatureServer/0/applyEdits");
    assert_eq!(editor.post(&echo, "a=1&token=old").await.json()["sha256"], sha256(b"a=1"));

    world.proxy.browser().get(&format!("{PROXY}?{upstream}{COUNT}")).await.expect(401);
    editor.post(&echo, "a=1").header("origin", "https://evil.example").await.expect(403);
    editor.post(&format!("{PROXY}?{upstream}/admin/generateToken"), "").await.expect(403);
    // Its client goes on using upstream URLs.
    editor.get(&format!("{PROXY}?{upstream}/rest/info?f=json")).await.says(&upstream.replace("/arcgis", "/"));
}

#[tokio::test]
async fn s15_a_legacy_path_is_no_open_relay() {
    let (world, other) = (World::start(LEGACY).await, Mock::agreeable().await);
    let editor = world.sign_in("editor").await;
    let elsewhere = &other.origin["http://".len()..];
    let targets = [
        &*other.origin,
        &format!("https://gis.example.com@{elsewhere}/server"),
        "https://gis.example.com.evil.example/server",
        "https://gis.example.com:8443/server",
        "https://gis.example.com/server2",
        "ftp://gis.example.com/server",
        "gis.example.com/server",
    ];
    for target in targets {
        editor.get(&format!("{PROXY}?{target}/rest")).await.expect_error(403, "TARGET_REFUSED");
    }
    editor.get(&format!("{PROXY}?https://gis.example.com/server/../portal")).await.expect(400);
    editor.get(PROXY).await.expect(400);
    assert_eq!(world.proxy.browser().get(&format!("{PROXY}?PING")).await.json()["Configuration File"], "OK");
    assert_eq!((other.connections(), world.sim.counts().service_calls), (0, 0));
}

#[tokio::test]
async fn an_imported_file_runs_as_it_is_in_each_dialect() {
    let old = r#"<ProxyConfig allowedReferers="*.example.com/maps/*" mustMatch="true"><serverUrls>
        <serverUrl url="{standalone}" matchAll="true" username="editor" password="{password}"/>
        <serverUrl url="{federated}/rest/services" matchAll="true" clientId="{client_id}" clientSecret="{client_secret}" oauth2Endpoint="{portal}/sharing/oauth2/"/>
        <serverUrl url="{hosted}/rest/services/Public/FeatureServer/0" matchAll="false"/>
    </serverUrls></ProxyConfig>"#;
    for (dialect, extension) in [("dotnet", "ashx"), ("java", "jsp"), ("php", "php")] {
        let (sim, launch) = (start_sim().await, Launch::default().env("ARCGATE_LISTEN", "127.0.0.1:0"));
        let imported = launch
            .write("proxy.config", fill_in(&sim, old))
            .run(&["import", "proxy.config", "--dialect", dialect])
            .await;
        assert!(imported.succeeded && imported.stderr.contains("warning: proxy.config"), "{}", imported.stderr);
        let proxy = launch.write("arcgate.toml", imported.stdout).start().await;
        let via = |target: &str| format!("/proxy/proxy.{extension}?{}", fill_in(&sim, target));
        let get =
            |target: &str| proxy.browser().get(&via(target)).header("referer", "https://www.example.com/maps/a.html");

        for server in ["{standalone}", "{federated}"].into_iter().cycle().take(4) {
            get(&format!("{server}{COUNT}")).await.has_park_count();
            sim.expire_tokens();
        }
        let edit = proxy.browser().post(&via("{standalone}/rest/services/Echo/FeatureServer/0/applyEdits"), "a=1");
        assert_eq!(edit.header("referer", "http://a.example.com/maps/").await.json()["user"], "editor");
        get("{hosted}/rest/services/Public/FeatureServer/0?f=json").await.says("fields");
        get("{hosted}/rest/services/Public/FeatureServer/0/query").await.expect(403);
        for referer in ["", "https://example.com/maps/", "https://www.example.com/other"] {
            get(&format!("{{standalone}}{COUNT}"))
                .header("referer", referer)
                .await
                .expect(403)
                .says("allowed_referers");
        }
    }
}

#[tokio::test]
async fn every_sample_file_imports_to_valid_settings() {
    for (file, dialect) in
        [("dotnet.config", "dotnet"), ("java.config", "java"), ("php.config", "php"), ("php.json", "php")]
    {
        let (launch, file) =
            (Launch::default(), format!("{}/tests/fixtures/import/{file}", env!("CARGO_MANIFEST_DIR")));
        let imported = launch.run(&["import", &file, "--dialect", dialect]).await;
        let checked = launch.write("arcgate.toml", imported.stdout).run(&["check"]).await;
        assert!(checked.succeeded && checked.stdout.contains("legacy path"), "{file}: {}", checked.stderr);
    }
}

#[tokio::test]
async fn an_organisations_own_name_for_online_leads_to_its_own_route_if_it_has_one() {
    let mock = Mock::agreeable().await;
    let route = |name: &str, host: &str| {
        let lead = format!("upstream = '{}/{name}', aliases = ['https://{host}'], aliases_only = true", mock.origin);
        format!("routes.{name} = {{ {lead}, credential = 'none', access = 'public' }}\n")
    };
    let world = World::start(&[&route("a", "a.maps.arcgis.com"), &route("b", "www.arcgis.com"), LEGACY].concat()).await;
    for (host, target) in [("A.maps", "/a/sharing"), ("www", "/b/sharing"), ("other.maps", "/b/sharing")] {
        world.proxy.browser().get(&format!("{PROXY}?https://{host}.arcgis.com/sharing")).await.expect(200);
        assert_eq!(mock.last().target(), target, "{host}");
    }
}

#[tokio::test]
async fn parameters_and_paths_are_read_however_a_client_glues_them_on() {
    let mock = Mock::agreeable().await;
    let world = World::before(&mock, LEGACY).await;
    let editor = world.sign_in("editor").await;
    let (service, public) = ("/arcgis/rest/services/A/MapServer", &world.proxy.public_url);
    let url = format!("{}{service}", mock.origin);
    // URL stands for the service's address, ENCODED for the same as a parameter's name, and OWN for the legacy path's.
    for (written, sent) in [
        ("?URL&f=json", "?f=json"),
        ("?URL/export&bbox=1,2&token=old&layers=a/b", "/export?bbox=1,2&layers=a/b"),
        ("?URL&a=1?f=json", "?a=1&f=json"),
        ("?URL&flag", "?flag"),
        ("?URL&flag&f=json", "?flag&f=json"),
        ("?URL&&f=json", "?f=json"),
        ("?URL?a=1?f=json?token=old&b=2", "?a=1&f=json&b=2"),
        ("?URL??f=json", "?f=json"),
        ("?URL?&f=json", "?f=json"),
        ("?URL?a=1&?f=json", "?a=1&f=json"),
        ("?URL?where=a=%27b%27?f=json", "?where=a=%27b%27&f=json"),
        ("?URL?where=a=%27who?b=c%27&text=why?&f=json", "?where=a=%27who?b=c%27&text=why?&f=json"),
        ("?URL?image=https://a.example/b?c=d&f=json", "?image=https://a.example/b?c=d&f=json"),
        ("?URL/0/1/attachments/2/R&D.jpg&w=9", "/0/1/attachments/2/R&D.jpg?w=9"),
        ("?URL=&f=json", "?f=json"),
        ("??URL?f=json", "?f=json"),
        ("?key=1?URL?f=json", "?key=1&f=json"),
        ("?f=json&ENCODED=&_=5", "?f=json&_=5"),
        ("?ENCODED=", ""),
        ("?ENCODED?where=a%26b%2Bc", "?where=a%26b%2Bc"),
        ("?ENCODED&where=a%26b%2Bc", "?where=a%26b%2Bc"),
        ("?ENCODED%3Fwhere%3Da%2526b%26f%3Djson&_=5", "?where=a%26b&f=json&_=5"),
        ("?ENCODED%3Fa%3D1?f=json", "?a=1&f=json"),
        ("?ENCODED%3Fa%3D1=&f=json", "?a=1&f=json"),
        ("?ENCODED%3Fa=1%262&f=json", "?a=1%262&f=json"),
        ("?ENCODED/0/query?f=json", "/0/query?f=json"),
        ("/tile/1/2/3?URL", "/tile/1/2/3"),
        ("/tile/1/2/3?URL/?a=1&token=old", "/tile/1/2/3?a=1"),
        ("/tile/1/2/3?ENCODED=&blankTile=false", "/tile/1/2/3?blankTile=false"),
        ("/0/query?f=json&URL", "/0/query?f=json"),
        ("/?URL", ""),
        (";jsessionid=A1?URL?f=json", "?f=json"),
        ("?OWN?URL?f=json", "?f=json"),
        ("?OWN/0?ENCODED=&f=json", "/0?f=json"),
        ("/0?/proxy/proxy.ashx?URL&f=json", "/0?f=json"),
    ] {
        let call = written.replace("ENCODED", &encode(&url)).replace("URL", &url);
        editor.get(&format!("{PROXY}{}", call.replace("OWN", &format!("{public}{PROXY}")))).await.expect(200);
        assert_eq!(mock.last().target(), format!("{service}{sent}"), "{written}");
    }
    editor.get(&format!("{PROXY}?{}?f=json", url.replace(':', "%3A"))).await.expect(200);
    editor.get(&format!("{PROXY}?ping&_=5")).await.says("Proxy Version");
    editor.get(&format!("{PROXY}/tile/1/2/3")).await.expect(404);
    editor
        .post(&format!("{PROXY}/admin/services?{}/arcgis", mock.origin), "")
        .await
        .expect_error(403, "OPERATION_REFUSED");
}

#[tokio::test]
async fn p1_a_target_that_says_https_goes_by_http_only_where_the_settings_say_so() {
    let mock = Mock::agreeable().await;
    let (plain, secure) = (&mock.origin, mock.origin.replace("http", "https"));
    let route =
        |name: &str, lead: String| format!("routes.{name} = {{ {lead}, credential = 'none', access = 'public' }}\n");
    let routes = [
        route("a", format!("path = '/a', upstream = '{plain}/a', aliases = ['http://old.example/a']")),
        route("b", format!("upstream = '{plain}/b', aliases = ['{secure}/b']")),
        route("c", format!("upstream = '{plain}/c'")),
        route("d", format!("upstream = '{plain}/twin', aliases = ['{secure}/c'], aliases_only = true")),
        route("e", format!("upstream = '{plain}/b/open'")),
        route("f", format!("upstream = '{plain}/b/guarded', read_only = true")),
    ];
    let world = World::start(&(routes.concat() + LEGACY)).await;
    let login = async |server: &str| {
        world.proxy.browser().post(&format!("{PROXY}?{server}/tokens/generateToken"), "password=hunter2").await
    };
    let own = format!("{}{PROXY}?{secure}/a", world.proxy.public_url);
    for server in [&format!("{secure}/a"), &encode(&format!("{secure}/a")), "HTTPS://old.example:443/a", &own] {
        login(server).await.expect_error(403, "TARGET_REFUSED").says("routes.a.upstream").says("aliases");
    }
    login(&format!("{secure}/b/guarded")).await.expect(403);
    assert_eq!(mock.connections(), 0);

    for (server, path) in [
        (format!("{plain}/a"), "/a"),
        (format!("https://{}/a", world.proxy.address), "/a"),
        (format!("{secure}/b"), "/b"),
        (format!("{secure}/b/open"), "/b/open"),
        (format!("{plain}/c"), "/c"),
        (format!("{secure}/c"), "/twin"),
    ] {
        login(&server).await.expect(200);
        assert_eq!(mock.last().target(), format!("{path}/tokens/generateToken"));
    }
}

#[tokio::test]
async fn a_legacy_url_in_a_saved_item_reaches_the_portal_as_its_target() {
    let mock = Mock::agreeable().await;
    let world = World::before(&mock, LEGACY).await;
    let (editor, public) = (world.sign_in("editor").await, &world.proxy.public_url);
    let url = format!("{}{PARKS}", mock.origin);
    let foreign = format!("https://other.example{PROXY}?{url}");
    let mut saved = vec![
        (format!("{public}{PROXY}?{url}"), url.clone()),
        (format!("{PROXY}?{url}&a=1"), format!("{url}?a=1")),
        (format!("../proxy/Proxy.ashx?{}", encode(&url)), url.clone()),
        (format!("{public}{PROXY}/1?{public}{PARKS}"), format!("{url}/1")),
        (format!("{PROXY}?{url}").replace('/', r"\/"), url.clone()),
        (format!(r#"<img src=\"{PROXY}?{url}\"> Why?"#), format!(r#"<img src=\"{url}\"> Why?"#)),
    ];
    saved.extend([foreign, format!("{PROXY}?ping"), format!("/search?{url}")].map(|text| (text.clone(), text)));
    for (written, sent) in saved {
        let form = |url: &str| format!("text={}&f=json", encode(&format!(r#"{{"url":"{url}","title":"Where?"}}"#)));
        editor.post("/arcgis/sharing/rest/content/users/editor/addItem", form(&written)).await.expect(200);
        assert_eq!(String::from_utf8(mock.last().body).unwrap(), form(&sent), "{written}");
    }
    let update = format!("{PROXY}?{}/arcgis/sharing/rest/content/users/editor/items/1/update", mock.origin);
    editor.post(&update, format!("url={}", encode(&format!("{public}{PROXY}?{url}")))).await.expect(200);
    assert_eq!(mock.last().body, format!("url={}", encode(&url)).as_bytes());
}
