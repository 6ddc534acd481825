use secrecy::ExposeSecret;

use super::*;

const CLEAN: &str = r#"public_url = "https://maps.example.com"
[portal]
url = "https://gis.example.com/portal"
client_id = "id"
client_secret = "00123"
[routes.gis]
path = "/arcgis"
upstream = "https://gis.example.com/server"
access = "signed-in"
"#;

/// `s.txt` beside the file holds the secret as Notepad saves it.
fn load(file: impl AsRef<[u8]>, variables: &[(&str, &str)]) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.toml");
    std::fs::write(&path, file).unwrap();
    std::fs::write(folder.path().join("s.txt"), utf16("00123\r\n", u16::to_le_bytes)).unwrap();
    let environment = variables.iter().map(|(name, value)| (format!("ARCGATE_{name}"), value.to_string())).collect();
    Config::load(&Sources { file: Some(path), environment, flags: Vec::new() }).map_err(|mistakes| mistakes.to_string())
}

/// Such as a variable that Compose found unset.
#[test]
fn an_empty_value_counts_as_none() {
    let config = load(CLEAN, &[("ROUTES__GIS__CREDENTIAL", "")]).unwrap_or_else(|mistakes| panic!("{mistakes}"));
    assert!(matches!(config.routes[0].credential, Credential::User));
    let redis = [("SESSION__STORE", "redis://127.0.0.1:1"), ("SESSION__SEALING_KEYS_FILE", "")];
    for (variables, complaint) in
        [(&redis[..], "sealing_keys: is missing"), (&[("FRONTEND__UPSTREAM", "")], "needs either")]
    {
        assert!(load(CLEAN, variables).is_err_and(|mistakes| mistakes.contains(complaint)), "{complaint}");
    }
}

#[test]
fn a_variable_widens_nothing_by_accident() {
    let strict = format!("{CLEAN}read_only = true\n[signin]\nallow = {{ orgs = ['a'] }}").replace(".gis]", ".port_2]");
    let variables = [
        ("SIGNIN__ALLOW__GROUPS", "c"),
        ("SIGNIN__ALLOW", "{ users = ['b'] }"),
        ("ROUTES__PORT_2__READ_ONLY", " "),
        ("ROUTES__PORT_2__EXACT", "true"),
    ];
    let config = load(strict, &variables).unwrap_or_else(|mistakes| panic!("{mistakes}"));
    let allow = config.signin.allow.unwrap();
    assert_eq!([allow.orgs, allow.users, allow.groups].concat(), ["b", "c"]);
    assert!(config.routes[0].read_only && config.routes[0].exact);
    assert!(load(CLEAN, &[("SIGNIN__ALLOW__ORGS", "")]).is_err_and(|mistakes| mistakes.contains("names nobody")));
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    ['\u{feff}' as u16].into_iter().chain(text.encode_utf16()).flat_map(bytes).collect()
}

fn meaning(config: Result<Config, String>) -> String {
    let config = config.unwrap_or_else(|mistakes| panic!("{mistakes}"));
    let (portal, route) = (config.portal.as_ref().unwrap(), &config.routes[0]);
    let secret = portal.client_secret.as_ref().unwrap().current();
    format!(
        "{} {} {} {} {} {:?} {}",
        config.redirect_uri(),
        portal.url,
        portal.client_id,
        secret.expose_secret(),
        route.name,
        route.path,
        route.upstream
    )
}

#[test]
fn a_file_as_people_save_and_type_it_reads_like_the_clean_one() {
    let typed = [
        ("\n", "\r\n"),
        ("[portal]", "[Portal]"),
        ("routes.gis", "Routes.GIS"),
        ("signed-in", "Signed-In"),
        (" = ", "\u{a0}=\u{a0}"),
        ("\n", "\u{a0}\n\u{a0}"),
        ("= \"", "= \" \u{a0}"),
        ("\"\n", " \" \n"),
        (".com\"", ".com/\""),
        (".com\"", ".com/_auth/callback\""),
        ("/server", "/server//"),
        ("\"/arcgis\"", "\"arcgis/\""),
        ("https://gis", "HTTPS://GIS"),
        ("/portal", "/portal/sharing/rest/"),
        ("/portal", "/portal/home/index.html?a=1#top"),
        ("client_secret = \"00123\"", "client_secret_file = 's.txt'"),
    ];
    let saved = [
        format!("\u{feff}{CLEAN}").into_bytes(),
        format!("```toml\n{CLEAN}```\n").into_bytes(),
        utf16(CLEAN, u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes)[2..].into(),
        [b"# Gr\xfcnfl\xe4chen \x96 GIS\n", CLEAN.as_bytes()].concat(),
    ];
    for file in typed.map(|(clean, typed)| CLEAN.replace(clean, typed).into_bytes()).into_iter().chain(saved) {
        assert_ne!(file, CLEAN.as_bytes());
        assert_eq!(meaning(load(&file, &[])), meaning(load(CLEAN, &[])), "{}", String::from_utf8_lossy(&file));
    }
}

#[test]
fn variables_override_the_file_and_stay_text() {
    let other = CLEAN.replace("00123", "other");
    for variable in [("PORTAL__CLIENT_SECRET", "00123\n"), ("PORTAL__CLIENT_SECRET_FILE", "s.txt")] {
        assert_eq!(meaning(load(&other, &[variable])), meaning(load(CLEAN, &[])));
    }
    let variables = [
        ("WORKERS", "3"),
        ("LISTEN", "[::1]:80"),
        ("CORS__ORIGINS", "https://a.example, https://b.example"),
        ("SIGNIN__ALLOW", "{ orgs = ['007'] }"),
        ("PORTAL_URL", "x"),
    ];
    let config = load(CLEAN, &variables).unwrap_or_else(|mistakes| panic!("{mistakes}"));
    assert_eq!((config.workers, config.listen.port(), config.cors_origins.len()), (3, 80, 2));
    assert_eq!(config.signin.allow.unwrap().orgs, ["007"]);
    assert!(config.warnings[0].contains("ARCGATE_PORTAL_URL is no setting"));
    let unfilled = load(CLEAN, &[("SIGNIN__ALLOW", "{ orgs = ['007', 'YOUR_ORG_ID'] }")]).ok().unwrap();
    assert!(unfilled.warnings.concat().contains("signin.allow.orgs: still holds"));
    assert!(
        load(CLEAN, &[("LOG__FORMAT", "xml")])
            .err()
            .unwrap()
            .contains("ARCGATE_LOG__FORMAT: log.format: must be one of: text, json")
    );
}

#[test]
fn what_is_wrong_or_ambiguous_is_named_and_no_value_is_repeated() {
    let cases = [
        ("\"00123\"", "4711", "portal.client_secret: must be text; put it in quotes"),
        ("\"00123\"", "\"4711", "line 5, client_secret"),
        ("\"00123\"", "“4711”", "curly quotes"),
        ("[portal]", "data_dir = \"C:\\Users\\gis\"\n[portal]", "single quotes"),
        ("[portal]", "data_dir = \"C:\\temp\\new\"\n[portal]", "data_dir: a backslash"),
        ("[portal]", "lisen = 1\n[portal]", "lisen: is no setting here; did you mean listen?"),
        ("[portal]", "[session]\nmax_age = 30\n[portal]", "session.max_age: must be a time with its unit"),
        ("[portal]", "[cors]\norigins = ['*']\n[portal]", "cors.origins: entry 1 must be one exact origin"),
        ("[portal]", "[frontend]\n[portal]", "frontend: needs either upstream"),
        ("gis.example.com/portal", "my.maps.arcgis.com", "allow = { orgs = [\"YOUR_ORG_ID\"] }"),
        ("client_id = \"id\"", "", "portal.client_id: is missing"),
        ("client_id", "client_secret_file = 's.txt'\nclient_id", "is given twice"),
        ("https://gis.example.com/server", "http://gis.example.com/server", "allow_plain_http"),
        (
            "https://gis.example.com/server",
            "gis.example.com/server?token=4711",
            "routes.gis.upstream: is not a web address",
        ),
        ("\"signed-in\"", "'public'", "routes.gis.access: a public route has no person"),
        ("access = \"signed-in\"", "allow = { groups = [] }", "routes.gis.allow: names nobody"),
        ("access = \"signed-in\"", "credential = 'kiosk'", "routes.gis.credential: must be one of: none, user"),
        ("path = \"/arcgis\"", "", "nothing can reach the route"),
        (
            "access = \"signed-in\"",
            "ca_file = 'ca.pem'",
            "routes.gis.ca_file: is no setting here; it belongs under [outbound]",
        ),
        ("access = \"signed-in\"", "workers = 1", "it belongs above the first [section]"),
        ("/arcgis", "/_auth/a", "arcgate uses itself"),
    ];
    for (clean, wrong, complaint) in cases {
        let mistakes = load(CLEAN.replace(clean, wrong), &[]).err().unwrap_or_else(|| panic!("{wrong} passes"));
        let after_file = mistakes.split_once("a.toml: ").unwrap().1;
        assert!(
            after_file.contains(complaint) && !after_file.contains("4711") && mistakes.lines().count() == 2,
            "{wrong}: {mistakes}"
        );
    }
    let guessed = [CLEAN.as_bytes(), b"referer = 'https://gr\xfcn.example'"].concat();
    assert!(load(guessed, &[]).err().unwrap().contains("routes.gis.referer: has letters beyond ASCII"));
    assert_eq!(load(format!("workers = 0\nlisten = 80\n{CLEAN}print = 'yes'"), &[]).err().unwrap().lines().count(), 4);
}

#[test]
fn the_manual_has_every_setting_and_no_other() {
    let credentials = "[credentials]\na = { kind = 'app', client_id = 'a', client_secret = 'a' }\nb = { \
        kind = 'password', username = 'a', password = 'a' }\nc = { kind = 'api_key', key = 'a' }";
    let config =
        load(format!("{CLEAN}{credentials}\n[apps.a]\ndir = '.'"), &[]).unwrap_or_else(|mistakes| panic!("{mistakes}"));
    let keys = &config.known_keys;
    let is_leaf = |key: &&String| {
        key.ends_with(".allow")
            || !key.contains(".allow.") && !keys.iter().any(|other| other.starts_with(&format!("{key}.")))
    };
    let is_secrets_twin = |key: &&String| key.strip_suffix("_file").is_some_and(|secret| keys.contains(secret));
    let general = |key: &String| match key.splitn(3, '.').collect::<Vec<_>>()[..] {
        [section @ ("routes" | "credentials"), _, rest] => format!("{section}.NAME.{rest}"),
        // One table describes both.
        ["apps", _, rest] => format!("apps.NAME.{rest}"),
        ["frontend", rest] => format!("apps.NAME.{rest}"),
        _ => key.clone(),
    };
    let known: BTreeSet<_> = keys.iter().filter(is_leaf).filter(|key| !is_secrets_twin(key)).map(general).collect();

    let (mut section, mut documented) = (String::new(), BTreeSet::new());
    for line in std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/settings.md")).unwrap().lines() {
        if line.starts_with("## ") {
            section = line.split(['[', ']']).nth(1).map(|name| format!("{name}.")).unwrap_or_default();
        }
        documented.extend(
            line.strip_prefix("| `").and_then(|row| row.split('`').next()).map(|key| format!("{section}{key}")),
        );
    }
    assert_eq!(known.symmetric_difference(&documented).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn a_route_that_requests_may_miss_gets_a_warning() {
    let warnings = |more: &str, variables: &[(&str, &str)]| {
        let config = load(format!("{CLEAN}{more}"), variables).unwrap_or_else(|mistakes| panic!("{mistakes}"));
        config.warnings.concat()
    };
    let pathless = "[routes.a]\nupstream = 'https://gis.example.com/server'\n[legacy]\npaths = ['/proxy']";
    let both = warnings(pathless, &[("FRONTEND__DIR", ".")]);
    assert!(both.contains("route a leads to") && both.contains("legacy") && !both.contains("frontend"), "{both}");
    assert!(warnings("", &[("PUBLIC_URL", "https://maps.example.com/ArcGIS")]).contains("must not strip /ArcGIS"));
    assert_eq!(warnings("", &[("PUBLIC_URL", "https://maps.example.com/arc")]), "");
}

#[test]
fn personal_keys_last_as_long_as_sessions_unless_told_otherwise() {
    let days = |variables: &[(&str, &str)]| {
        let keys = load(CLEAN, variables).unwrap_or_else(|mistakes| panic!("{mistakes}")).personal_keys;
        [keys.idle_timeout, keys.max_age].map(|span| span.as_secs() / 86_400)
    };
    assert_eq!(days(&[("SESSION__MAX_AGE", "30d")]), [7, 30]);
    assert_eq!(days(&[("PERSONAL_KEYS__MAX_AGE", "365d"), ("PERSONAL_KEYS__IDLE_TIMEOUT", "90d")]), [90, 365]);
}

#[test]
fn a_password_keeps_its_own_spaces_and_loses_the_lines_around_it() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("password.txt");
    let read = |text: &str| {
        std::fs::write(&path, text).unwrap();
        Secret::from_file(path.clone(), secret::Spaces::Kept).map(|secret| secret.current().expose_secret().to_owned())
    };
    for text in [" a b ", " a b \r\n", "\n \r\n a b \n \t\n\n"] {
        assert_eq!(read(text).unwrap(), " a b ");
    }
    assert!(read(" \n \n").unwrap_err().contains("is empty"));

    let account = format!("{CLEAN}[credentials.a]\nkind = 'password'\nusername = 'a'\npassword = 'b '");
    assert!(load(account, &[]).is_ok_and(|config| config.warnings.concat().contains("ends with a space")));

    let pasted = format!("{CLEAN}[tls]\ncert_file\u{a0}= 'a'\npassword\u{a0}= \"a\\\"\u{a0}b\"");
    let tls = load(pasted, &[]).unwrap_or_else(|mistakes| panic!("{mistakes}")).tls.unwrap();
    assert_eq!(tls.password.unwrap().current().expose_secret(), "a\"\u{a0}b");
}
