//! `arcgate init`, and the servers that `arcgate check` finds forgotten.

use crate::support::*;

const ENTERPRISE: &str = "https://gis.example.com/portal";
const ONLINE: &str = "https://town.maps.arcgis.com/home/index.html";

struct Written {
    settings: toml::Table,
    output: Output,
}

impl Written {
    /// Each route as `upstream credential`, then ` print` and ` lends` where it does.
    fn routes(&self) -> Vec<String> {
        let routes =
            self.settings.get("routes").and_then(toml::Value::as_table).into_iter().flat_map(|all| all.values());
        let describe = |route: &toml::Value| {
            let text = |key| route.get(key).and_then(toml::Value::as_str);
            let marks = [("print", " print"), ("print_credential", " lends")];
            let marks: String =
                marks.iter().filter(|(key, _)| route.get(key).is_some()).map(|(_, mark)| *mark).collect();
            format!("{} {}{marks}", text("upstream").unwrap(), text("credential").unwrap_or("user"))
        };
        let mut routes: Vec<_> = routes.map(describe).collect();
        routes.sort();
        routes
    }
}

/// Also checks that the settings load. Neither command contacts the portal.
async fn init(launch: &Launch, portal: &str, public_url: &str) -> Written {
    let flags =
        ["--portal", portal, "--client-id", sim::CLIENT_ID, "--public-url", public_url, "--allow-org", sim::ORG_ID];
    let output = launch.run(&[&["init", "app"], &flags[..]].concat()).await;
    assert!(output.succeeded, "{}", output.stderr);
    let checked = launch.write("arcgate.toml", &output.stdout).run(&["check"]).await;
    assert!(checked.succeeded, "{}\n{}", checked.stderr, output.stdout);
    Written { settings: output.stdout.parse().unwrap(), output }
}

async fn init_with(portal: &str, text: impl AsRef<[u8]>) -> Written {
    init(Launch::default().write("app/config.js", text), portal, "https://maps.example.com").await
}

#[tokio::test]
async fn a_folder_becomes_a_signed_in_site_with_init_and_serve_alone() {
    let sim = start_sim().await;
    let launch = Launch::default().env("ARCGATE_PORTAL__CLIENT_SECRET", sim::CLIENT_SECRET);
    let config = r#"{"portalUrl": "{portal}/", "parks": "{federated}/rest/services/Parks/FeatureServer/0",
        "print": "{server}/rest/services/Print/GPServer/Export Web Map Task", "proxyUrl": "../proxy/proxy.ashx"}"#;
    launch.write("app/parks/index.html", "<!doctype html>").write("app/parks/js/config.json", fill_in(&sim, config));
    // A folder of the app has the name that a route would otherwise get.
    launch.write("app/server/logo.txt", "logo");
    let public_url = format!("http://127.0.0.1:{}", free_port());
    let written = init(&launch, &sim.portal_url(), &public_url).await;
    assert!(written.output.stderr.contains(&format!("{public_url}/_auth/callback")), "{}", written.output.stderr);

    let proxy = launch.start().await;
    sim.register_redirect(format!("{public_url}/_auth/callback"));
    let editor = proxy.browser().signed_in("editor").await;
    let served = editor.get("/parks/js/config.json").await.json();
    let address = |key: &str| served[key].as_str().unwrap();
    sim.expire_tokens();
    editor.get(&format!("{}sharing/rest/community/self?f=json", address("portalUrl"))).await.says("editor");
    editor.get(&format!("{}/query?where=1%3D1&returnCountOnly=true&f=json", address("parks"))).await.has_park_count();
    let map = encode(&format!(r#"{{"operationalLayers":[{{"url":"{}"}}]}}"#, address("parks")));
    editor
        .post(&format!("{}/execute", address("print")), format!("f=json&Web_Map_as_JSON={map}"))
        .await
        .says("Output_File");
    editor.get(&format!("/proxy/proxy.ashx?{}{COUNT_PARKS}", sim.origin())).await.has_park_count();
    editor.get("/server/logo.txt").await.says("logo");
}

#[tokio::test]
async fn a_server_is_found_however_the_file_spells_it() {
    let plain = "a='https://gis.example.com/hosting/rest/services/A/MapServer/0';";
    let utf16 = |bom: &str, unit: fn(u16) -> [u8; 2]| [bom, plain].concat().encode_utf16().flat_map(unit).collect();
    let spellings = [
        plain,
        r#"{"url":"https:\/\/gis.example.com\/hosting\/rest\/services\/A\/MapServer"}"#,
        r#"{"text":"{\"url\":\"https:\\\/\\\/gis.example.com\\\/hosting\\\/rest\\\/services\"}"}"#,
        r#""https:\u002F\u002Fgis.example.com\u002Fhosting\u002Frest\u002Fservices""#,
        "<a href=view.html?url=https%3A%2F%2Fgis.example.com%2Fhosting%2Frest%2Fservices%2FA&token=HUSH>",
        "url: 'gis.example.com/hosting/rest/services/A/MapServer'",
        "url: location.protocol + '//GIS.example.com:443/hosting/REST/services/A/MapServer'",
        "'http://admin:HUSH@gis.example.com/hosting/rest/services/A/MapServer?token=HUSH'",
        "'https://gis.example.com' + '/hosting' +\r\n \"/rest/services/\" + name",
        "`https://gis.example.com/hosting/rest/services/${name}/MapServer`",
        "'/hosting/rest/services/A/MapServer'",
        "'/proxy.ashx?https://gis.example.com/hosting/rest/services/A/MapServer?f=json'",
        "https://gis.example.com/hosting/services/A/MapServer/WMSServer?request=GetCapabilities",
        r#"<serverUrl url="https://gis.example.com/hosting/rest/services" username="a" password="HUSH"/>"#,
        r#"<serverUrl matchAll="true" url = "https://gis.example.com/hosting/" password="HUSH"/>"#,
        "a='\0';b='https://gis.example.com/hosting/rest/services/A/MapServer/0';",
    ];
    let mut files: Vec<Vec<u8>> = spellings.map(Vec::from).into();
    files.extend([
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
    ]);
    // Across the end of a piece that is read, in one long line that is not UTF-8.
    files.push([&b"\xe9;".repeat((128 << 10) - 12), plain.as_bytes(), &b"x;".repeat(9000)].concat());
    for file in files {
        let written = init_with(ENTERPRISE, &file).await;
        let shown = String::from_utf8_lossy(&file[..file.len().min(200)]);
        assert_eq!(written.routes(), ["https://gis.example.com/hosting user print"], "{shown}");
        assert!(!written.output.stdout.contains("HUSH") && !written.output.stderr.contains("HUSH"), "{shown}");
    }
}

#[tokio::test]
async fn servers_in_the_apps_settings_are_offered_before_those_in_its_libraries() {
    let launch = Launch::default();
    launch.write("app/lib/chooser.js", "// Such as https://a.example.org/arcgis/rest/services/A/MapServer");
    launch.write("app/configs/Profile/profile.json", "\"https://z.example.org/arcgis/rest/services/Z/GPServer\"");
    let settings = init(&launch, ENTERPRISE, "https://maps.example.com").await.output.stdout;
    assert!(settings.find("z.example.org").unwrap() < settings.find("a.example.org").unwrap(), "{settings}");
}

#[tokio::test]
async fn what_an_old_proxy_relayed_to_is_offered_unless_a_closer_route_is() {
    let entries = [
        "https://route.arcgis.com",
        "https://services3.arcgis.com",
        "https://www.arcgis.com",
        "http://services.arcgisonline.com",
        "https://weather.example.org/wms/radar?key=HUSH",
    ];
    let entries = entries.map(|url| format!("<serverUrl url='{url}' hostRedirect='https://inner.example.org'/>"));
    let launch = Launch::default();
    launch.write("app/proxy/proxy.config", entries.concat());
    launch.write("app/map.js", "'https://services3.arcgis.com/Org1/arcgis/rest/services/A/FeatureServer/0'");
    let written = init(&launch, ONLINE, "https://maps.example.com").await;
    assert_eq!(written.routes(), ["https://route.arcgis.com user", "https://services3.arcgis.com/Org1/arcgis user"]);
    let offered: Vec<_> = written.output.stdout.lines().filter(|line| line.starts_with("# upstream")).collect();
    assert_eq!(offered, [r#"# upstream = "https://weather.example.org/wms/radar""#]);
}

#[tokio::test]
async fn an_app_that_names_only_a_web_map_is_told_to_add_its_servers() {
    const WARNING: &str = "The folder names none of your servers";
    assert!(
        init_with(ENTERPRISE, r#""webmap": "a0000000000000000000000000000004""#).await.output.stderr.contains(WARNING)
    );
    assert!(!init_with(ENTERPRISE, HOSTS).await.output.stderr.contains(WARNING));
}

const HOSTS: &str = "
    'http://gis.example.com:6080/arcgis/rest/services/A/MapServer'
    'https://gis.example.com/server/rest/services/Tools/PrintA3/GPServer/Plot'
    'http://gis.example.com:8080/plain/rest/services/A/MapServer'
    'https://gis.example.com.evil.example/arcgis/rest/services/A/MapServer'
    'https://gis.example.com@evil.example/arcgis/rest/services/A/MapServer'
    'https://services3.arcgis.com/Org1/arcgis/rest/services/A/FeatureServer/0'
    'https://services3.arcgis.com.evil.example/Org1/arcgis/rest/services/A/FeatureServer/0'
    'https://tryitlive.arcgis.com/arcgis/rest/services/A/FeatureServer/0'
    'http://sampleserver6.arcgisonline.com/arcgis/rest/services/A/MapServer'
    'https://services.arcgisonline.com/ArcGIS/rest/services/World_Imagery/MapServer'
    'https://utility.arcgisonline.com/arcgis/rest/services/Utilities/PrintingTools/GPServer/Export%20Web%20Map%20Task'
    '//tasks.arcgisonline.com/ArcGIS/rest/services/Geometry/GeometryServer'
    { geocode:/\\/rest\\/services\\/.*\\/GeocodeServer/ }
    'https://' + host + '/piece/rest/services/A/MapServer', require('esri/arcgis/utils')
";

#[tokio::test]
async fn p1_only_the_portals_own_host_and_esris_that_take_its_tokens_get_any() {
    let enterprise = init_with(ENTERPRISE, HOSTS).await;
    let routes = [
        "https://gis.example.com/server user print",
        "https://gis.example.com/server/rest/services/Tools/PrintA3/GPServer user print",
        "https://gis.example.com:6443/arcgis user print",
        "https://tasks.arcgisonline.com/ArcGIS none",
        "https://utility.arcgisonline.com/arcgis none print",
    ];
    assert_eq!(enterprise.routes(), routes);
    assert_eq!(
        enterprise.settings["routes"]["arcgis"]["aliases"][0].as_str(),
        Some("http://gis.example.com:6080/arcgis")
    );
    let online = init_with(ONLINE, HOSTS).await;
    let routes = [
        "https://services3.arcgis.com/Org1/arcgis user",
        "https://tasks.arcgisonline.com/ArcGIS none",
        "https://utility.arcgisonline.com/arcgis none print lends",
    ];
    assert_eq!(online.routes(), routes);

    for text in [enterprise.output.stdout, online.output.stdout] {
        assert!(
            text.contains(
                "# # Named in config.js\n# path = \"/evil_example\"\n# upstream = \"https://evil.example/arcgis\""
            ),
            "{text}"
        );
        assert!(
            text.contains("sampleserver6") && !text.contains("services.arcgisonline") && !text.contains("piece"),
            "{text}"
        );
        assert!(!text.contains("geocode"), "a regular expression is no address: {text}");
        // Each choice works as it is offered.
        let (active, offered) = text.split_once("\n# [routes").unwrap();
        let all = format!("{active}\n[routes{}", offered.replace("\n# ", "\n"));
        let launch =
            Launch::default().env("ARCGATE_FRONTEND__DIR", ".").env("ARCGATE_OUTBOUND__ALLOW_PLAIN_HTTP", true);
        let checked = launch.write("arcgate.toml", all).run(&["check"]).await;
        assert!(checked.stdout.contains("-> https://evil.example/arcgis"), "{}", checked.stderr);
    }
}

#[tokio::test]
async fn other_names_of_the_portal_become_aliases_only_on_its_own_host() {
    let names = r#"portalUrl: "https://gis.example.com:7443/arcgis/", "sharinghost": "www.arcgis.com""#;
    let written = init_with(ENTERPRISE, names).await;
    assert_eq!(written.settings["portal"]["aliases"].to_string(), r#"["https://gis.example.com:7443/arcgis"]"#);
    assert!(written.output.stdout.contains("# config.js names another portal, https://www.arcgis.com."));
    assert!(!init_with(ONLINE, names).await.output.stdout.contains("another portal, https://www"));
}

#[tokio::test]
async fn what_cannot_be_read_is_named_and_skipped_and_a_missing_folder_is_an_error() {
    let launch = Launch::default();
    launch.write("app/z.js", "'https://gis.example.com/server/rest/services'");
    #[cfg(unix)]
    {
        for (target, link) in [("..", "app/up"), (".", "app/loop"), ("self", "app/self"), ("nowhere", "app/dangling")] {
            std::os::unix::fs::symlink(target, launch.path(link)).unwrap();
        }
        launch.write("app/a\n[routes.x]\n.js", "'https://other.example/server/rest/services'");
    }
    let written = init(&launch, ENTERPRISE, "https://maps.example.com").await;
    assert_eq!(written.routes(), ["https://gis.example.com/server user print"]);
    for link in ["up", "loop", "self", "dangling"].iter().filter(|_| cfg!(unix)) {
        assert!(written.output.stderr.contains(&format!("{link} is skipped")), "{}", written.output.stderr);
    }

    let flags = ["--portal", ONLINE, "--client-id", "a", "--public-url", "https://maps.example.com"];
    for (folder, complaint) in
        [("absent", "cannot read the folder absent"), ("app/z.js", "z.js"), ("app", "--allow-org")]
    {
        let output = launch.run(&[&["init", folder], &flags[..]].concat()).await;
        assert!(
            !output.succeeded && output.stdout.is_empty() && output.stderr.contains(complaint),
            "{}",
            output.stderr
        );
    }
}

#[tokio::test]
async fn check_lists_the_servers_that_no_route_covers_and_still_passes() {
    let (sim, launch) = (start_sim().await, Launch::default());
    let covered = "'{server}/rest/services/A/MapServer' '//old.example.com/gis/rest/services/Field Day/MapServer'
        'https://server.arcgisonline.com/ArcGIS/rest/services/World_Imagery/MapServer'";
    let routes = "frontend.dir = 'app'
        routes.day = { path = '/day', upstream = 'https://old.example.com/gis/rest/services/Field%20Day' }";
    launch.write("app/main.js", fill_in(&sim, covered)).write("arcgate.toml", settings(&sim, routes));
    assert!(!launch.run(&["check"]).await.stdout.contains("no route"));
    launch.write("app/widgets/Edit/config.json", r#""https:\/\/old.example.com\/gis\/rest\/services\/B\/MapServer""#);
    let output = launch.run(&["check"]).await;
    let listed: Vec<_> =
        output.stdout.lines().filter(|line| line.contains("named in")).map(|line| line.replace('\\', "/")).collect();
    assert!(output.succeeded);
    assert_eq!(listed, ["    https://old.example.com/gis, named in widgets/Edit/config.json"]);
}

#[tokio::test]
async fn a_wwwroot_becomes_apps_with_what_their_web_configs_did() {
    let launch = Launch::default();
    let config = |inside: &str| format!("<?xml version=\"1.0\"?>\r\n<configuration>{inside}</configuration>");
    let root = config(
        r#"<system.webServer><security><requestFiltering><hiddenSegments><add segment="Drafts"/></hiddenSegments>
        </requestFiltering></security><httpRedirect enabled="true" destination="https://a.example/?key=secret"/></system.webServer>"#,
    );
    let parks = config(
        r#"<system.webServer><defaultDocument><files><add value="Default.aspx"/><add value="Viewer.html"/></files></defaultDocument>
        <rewrite><rules><rule name="App"><conditions><add matchType="IsFile" negate="true"/></conditions>
        <action type="Rewrite" url="viewer.html"/></rule><rule name="Old links"/></rules></rewrite></system.webServer>
        <location path="admin"><system.web><authorization><deny users="*"/></authorization></system.web></location>"#,
    );
    let utf16: Vec<_> = format!("\u{feff}{parks}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    launch.write("app/web.config", root).write("app/Parks/Web.config", utf16).write("app/iisstart.htm", "");
    for file in [
        "Parks/viewer.html",
        "Parks/Default.aspx",
        "Parks/help/index.html",
        "Public Works/roads/index.htm",
        "Drafts/index.html",
    ] {
        launch.write(&format!("app/{file}"), "");
    }
    let Written { settings, output } = init(&launch, ENTERPRISE, "https://maps.example.com").await;
    let (apps, advice) = (settings["apps"].as_table().unwrap(), output.stderr);
    assert_eq!(Vec::from_iter(apps.keys()), ["parks", "public_works_roads"]);
    assert!(!settings.contains_key("frontend") && settings["reply_headers"].get("Strict-Transport-Security").is_some());
    assert_eq!(
        (apps["parks"]["index"].as_str(), apps["parks"]["fallback"].as_bool()),
        (Some("Viewer.html"), Some(true))
    );
    assert_eq!(apps["parks"]["hide"], toml::Value::from(vec!["**/Drafts", "admin"]));
    for words in ["<httpRedirect>", "Old links", "who may open", "Default.aspx"] {
        assert!(advice.contains(words) && !advice.contains("key=secret"), "{words}: {advice}");
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_link_keeps_its_name_and_a_folder_without_a_start_page_is_named() {
    let launch = Launch::default();
    launch.write("release-1/map.html", "").write("release-1/web.config", "<configuration><a>");
    std::os::unix::fs::symlink("release-1", launch.path("app")).unwrap();
    let Written { settings, output } = init(&launch, ENTERPRISE, "https://maps.example.com").await;
    assert!(settings["frontend"]["dir"].as_str().unwrap().ends_with("/app"));
    assert!(output.stderr.contains("no start page") && output.stderr.contains("never closed"), "{}", output.stderr);
}

#[cfg(unix)]
#[tokio::test]
async fn a_linked_app_keeps_its_restrictions_and_sequences_of_signs_hide_nothing() {
    let launch = Launch::default();
    let config = r#"<configuration><system.web><authorization configSource="who.config"/></system.web><system.webServer><security>
        <requestFiltering><denyUrlSequences><add sequence="./"/><add sequence="/admin/"/></denyUrlSequences></requestFiltering>
        </security></system.webServer></configuration>"#;
    launch.write("release/index.html", "").write("release/web.config", config).write("app/parks/index.html", "");
    std::os::unix::fs::symlink("../release", launch.path("app/water")).unwrap();
    let water = &init(&launch, ENTERPRISE, "https://maps.example.com").await.settings["apps"]["water"];
    assert_eq!((&water["hide"], water.get("allow").is_some()), (&vec!["*/admin/*", "admin/*"].into(), true));
}
