//! What a request does. This finds the API that its upstream path leads to, and the catalogue judges the rest.
//!
//! The method tells little: Esri's clients read by POST and submit jobs by GET. Whatever is not
//! known to be a read is a write.

use std::ops::Range;

use http::Method;

pub use super::class::{Class, Content};
use super::{
    catalogue::{CATALOGUE, Judgement, Row, Section},
    ogc,
};
use crate::http::form;

/// The parts of ArcGIS that need handling of their own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Area {
    General,
    Geoprocessing,
    /// A geoprocessing task that prints a web map.
    Printing,
    Stream,
    /// The portal's description of itself.
    PortalSelf,
    /// Saves an item.
    ItemEdit,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Operation<'a> {
    pub class: Class,
    pub content: Content,
    pub area: Area,
    /// Such as `query`; empty for a resource's own description.
    pub name: &'a str,
    /// The segments that name the service.
    pub service: Range<usize>,
    pub relays: Relays,
}

/// The segments at which a portal would pass the request on to another host.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Relays {
    /// `/sharing/proxy`, where the client chooses the host.
    pub to_any_host: Option<usize>,
    /// `/sharing/servers/ID` and the like, where the portal adds the credentials that an item stores.
    pub to_stored_service: Option<usize>,
}

/// One if the path starts with a server's context that is named like an API, as in `/services/rest/services`.
pub fn context_length(path: &[&str]) -> usize {
    usize::from(matches!(path, ["services" | "admin" | "manager", "rest" | "services", ..]))
}

/// By the names that Esri's printing tools give their tasks.
pub fn is_print_task(name: &str) -> bool {
    let letters = || name.bytes().filter(|letter| !matches!(letter, b' ' | b'_'));
    ["exportwebmap", "getlayouttemplates", "getreporttemplates"]
        .iter()
        .any(|start| letters().take(start.len()).eq(start.bytes()))
}

impl<'a> Operation<'a> {
    /// `path` is the whole upstream path: decoded, in lower case, without empty segments.
    /// `reads` names writes that the settings declare harmless.
    pub fn classify(path: &[&'a str], method: &Method, query: &str, has_body: bool, reads: &[String]) -> Self {
        let is_get = matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS);
        let last = path.last().copied().unwrap_or_default();
        let classifier = Classifier { path, last, query, only_gets: is_get && !has_body, reads };
        let mut operation = classifier.locate();
        // Outside a service only the last word names an operation.
        if !operation.service.clone().next_back().is_some_and(|at| path[at].ends_with("server")) {
            operation.class = classifier.unless_declared_read(operation.class, last);
        }
        if !is_get && *method != Method::POST {
            operation.class = operation.class.max(Class::Write);
        }
        operation
    }

    /// Whether it fetches one of the many small pieces that a server keeps ready, such as tiles and scene nodes.
    /// `path` is the one that it was classed by.
    pub fn is_tile(&self, path: &[&str]) -> bool {
        let is_cache = |segment: &&str| matches!(*segment, "tile" | "tilemap" | "nodes" | "nodepages");
        self.class == Class::Read && path.iter().skip(self.service.end).any(is_cache)
    }

    fn new(class: Class, content: Content, name: &'a str) -> Self {
        Self { class, content, area: Area::General, name, service: 0..0, relays: Relays::default() }
    }

    fn of_service(self, service: Range<usize>) -> Self {
        Self { service, ..self }
    }
}

/// One request, while it is being classed.
struct Classifier<'r, 'a> {
    path: &'r [&'a str],
    last: &'a str,
    query: &'r str,
    only_gets: bool,
    reads: &'r [String],
}

impl<'a> Classifier<'_, 'a> {
    /// Passes the server's context, to the word that says which of its APIs is meant.
    fn locate(&self) -> Operation<'a> {
        let (path, last) = (self.path, self.last);
        // A write on the way stays one, whatever follows it: a server may ignore the rest.
        let (mut relays, mut at_least) = (Relays::default(), Class::Read);
        let found = (context_length(path)..path.len()).find_map(|at| match &path[at..] {
            ["rest" | "ws", "services", ..] => Some(self.in_directory(at + 2)),
            // A GeoServices server such as Koop may leave the directory out.
            [kind, ..] if at > 0 && is_service_type(kind) => Some(self.in_directory(at - 1)),
            ["services", rest @ ..] if rest.iter().any(|word| is_service_type(word)) => Some(self.in_soap(at + 1)),
            ["usrsvcs", ..] => {
                relays.to_stored_service.get_or_insert(at);
                None
            }
            ["sharing", "rest", rest @ ..] | ["sharing", rest @ ..] => {
                match rest {
                    ["proxy", ..] => relays.to_any_host.get_or_insert(path.len() - rest.len()),
                    ["servers" | "appservices", ..] => relays.to_stored_service.get_or_insert(path.len() - rest.len()),
                    _ => return Some(self.in_portal(rest).of_service(at..at + 1)),
                };
                None
            }
            ["tokens" | "generatetoken" | "oauth2", ..] | ["rest", "login" | "logout", ..] => {
                Some(Operation::new(Class::Credential, Content::Other, last))
            }
            // A folder of that name, such as a GeoServer workspace of administrative boundaries.
            ["admin" | "manager", "wms" | "wfs" | "wcs" | "wmts" | "ows"]
                if self.only_gets && ogc::is_request(self.query) && ogc::asks_only_to_read(self.query) =>
            {
                None
            }
            ["admin" | "portaladmin" | "manager", rest @ ..] => {
                let class = if rest.iter().any(|word| reveals_secret(word)) { Class::Credential } else { Class::Admin };
                Some(Operation::new(class, Content::Other, last).of_service(at..at + 1))
            }
            ["rest"] => Some(Operation::new(Class::Read, Content::Description, last)),
            ["rest", rest @ ..] => {
                let operation = self.judged_by(CATALOGUE.server.whole(rest)?);
                at_least = at_least.max(operation.class);
                (operation.class == Class::Read).then_some(operation)
            }
            rest => {
                at_least = at_least.max(self.class_of(CATALOGUE.other.whole(rest)?));
                None
            }
        });
        let operation = found.unwrap_or_else(|| self.elsewhere());
        Operation { class: operation.class.max(at_least), relays, ..operation }
    }

    fn class_of(&self, row: &Row) -> Class {
        let is_read = match &row.judgement {
            Judgement::Always(class) => return *class,
            Judgement::ReadByGet => self.only_gets,
            Judgement::ReadUnless(parameter) => {
                let mut settings = form::pairs(self.query).filter(|pair| pair.is_named(parameter));
                self.only_gets && settings.all(|pair| pair.value().eq_ignore_ascii_case(b"false"))
            }
        };
        if is_read { Class::Read } else { Class::Write }
    }

    fn judged_by(&self, row: &'static Row) -> Operation<'a> {
        Operation::new(self.class_of(row), row.content, &row.name)
    }

    fn unless_declared_read(&self, class: Class, name: &str) -> Class {
        if class == Class::Write && self.reads.iter().any(|read| read == name) { Class::Read } else { class }
    }

    /// Outside the APIs of a server and a portal.
    fn elsewhere(&self) -> Operation<'a> {
        match (0..self.path.len()).find_map(|at| CATALOGUE.other.whole(&self.path[at..])) {
            Some(row) if ogc::asks_only_to_read(self.query) => self.judged_by(row),
            _ => self.by_query(CATALOGUE.ogc.whole(&[self.last])),
        }
    }

    /// For an OGC service, and for a server that is not ArcGIS, where HTTP's own meaning of GET holds.
    fn by_query(&self, endpoint: Option<&'static Row>) -> Operation<'a> {
        let (may_read, name) =
            endpoint.map_or((self.only_gets, ""), |row| (self.class_of(row) == Class::Read, &*row.name));
        let class = if may_read && ogc::asks_only_to_read(self.query) { Class::Read } else { Class::Write };
        let is_description = ogc::asks_for_capabilities(self.last, self.query);
        let content = if is_description { Content::Description } else { Content::Other };
        Operation::new(self.unless_declared_read(class, name), content, name)
    }

    /// A folder may be named `WMS` too, but nobody asks a folder for an operation.
    fn ends_in_ogc_endpoint(&self) -> bool {
        CATALOGUE.ogc.whole(&[self.last]).is_some() && ogc::names_operation(self.query)
    }

    /// Where `[folder/]name/TypeServer` ends. A service may be named like a type, and a type may be new.
    fn service_end(&self, start: usize) -> Option<usize> {
        let path = self.path;
        let is_type = |at: &usize| path.get(*at).is_some_and(|segment| is_service_type(segment));
        let new_type = || (start + 1..path.len().min(start + 3)).find(|&at| path[at].ends_with("server"));
        [start + 2, start + 1, start].into_iter().find(is_type).or_else(new_type).map(|at| at + 1)
    }

    /// None unless the service whose type ends at `end` is asked by an OGC protocol.
    fn in_ogc(&self, end: usize) -> Option<Operation<'a>> {
        // ArcGIS Online puts `WFSServer` in the place of the type.
        let endpoint = [end, end - 1].into_iter().find_map(|at| CATALOGUE.ogc.whole(&self.path[at..]));
        // The open-source MapServer is often published under its own name.
        let is_mapserver = || self.path[end - 1..] == ["mapserver"] && ogc::is_request(self.query);
        (endpoint.is_some() || is_mapserver()).then(|| self.by_query(endpoint))
    }

    fn in_directory(&self, start: usize) -> Operation<'a> {
        let path = self.path;
        let Some(end) = self.service_end(start) else {
            return self.outside_services(&path[start..]).of_service(start..path.len().min(start + 1));
        };
        let (kind, tail) = (path[end - 1], &path[end..]);
        let section = CATALOGUE.types.get(kind).unwrap_or(&CATALOGUE.service);
        let (area, tail) = match (kind, tail) {
            ("gpserver", _) if let Some(row) = CATALOGUE.tasks.whole(tail) => {
                return Operation { name: tail[0], ..self.judged_by(row) }.of_service(start..end);
            }
            // First comes the name of a task or a network layer.
            ("gpserver", [task, tail @ ..]) if !matches!(*task, "uploads" | "jobs" | "info" | "exts" | "refresh") => {
                (if is_print_task(task) { Area::Printing } else { Area::Geoprocessing }, tail)
            }
            ("gpserver", _) => (Area::Geoprocessing, tail),
            ("naserver", [layer, rest @ ..]) if *layer != "exts" && section.start_in_service(tail).is_none() => {
                (Area::General, rest)
            }
            ("streamserver", _) => (Area::Stream, tail),
            _ if let Some(operation) = self.in_ogc(end) => return operation.of_service(start..end),
            _ => (Area::General, tail),
        };
        Operation { area, ..self.in_service(section, tail) }.of_service(start..end)
    }

    /// `tail` follows `rest/services` and names no type of service.
    fn outside_services(&self, tail: &[&'a str]) -> Operation<'a> {
        let directory = &CATALOGUE.directory;
        let operation = match directory.whole(tail) {
            _ if tail.is_empty() => return Operation::new(Class::Read, Content::Description, ""),
            Some(row) => self.judged_by(row),
            None => Operation::new(Class::Write, Content::Description, self.last),
        };
        if operation.class <= Class::Write
            && (self.ends_in_ogc_endpoint() || self.last == "wmtscapabilities.xml")
            && operation.content != Content::File
            && !tail.iter().any(|word| directory.is_write(word) || is_service_type(word))
        {
            return self.by_query(CATALOGUE.ogc.whole(&[self.last]));
        }
        match operation.class {
            Class::Write => Operation::new(self.at_least_write(self.last), Content::Description, self.last),
            _ => operation,
        }
    }

    fn in_service(&self, mut section: &'static Section, mut tail: &[&'a str]) -> Operation<'a> {
        let is_feature = matches!(tail, [layer, id] if is_number(layer) && is_number(id));
        let mut gravest =
            Operation::new(Class::Read, if is_feature { Content::Data } else { Content::Description }, "");
        // The gravest word decides, wherever it stands: a server may ignore what follows it.
        let mut meet = |operation: Operation<'a>| {
            let class = self.unless_declared_read(operation.class, operation.name);
            if class >= gravest.class {
                gravest = Operation { class, ..operation };
            }
        };
        while let [word, rest @ ..] = tail {
            tail = match (*word, rest) {
                (number, _) if is_number(number) => rest,
                ("exts", [extension, words @ ..]) if let Some(known) = CATALOGUE.extensions.get(*extension) => {
                    section = known;
                    words
                }
                // An unknown extension gives its words any meaning, even `query`.
                ("exts", [_, words @ ..]) => {
                    for word in if words.is_empty() { rest } else { words } {
                        let class = if is_number(word) { Class::Read } else { self.at_least_write(word) };
                        meet(Operation::new(class, Content::Other, word));
                    }
                    &[]
                }
                _ => {
                    let found = section.start_in_service(tail);
                    let unknown = || Operation::new(Class::Write, Content::Other, word);
                    meet(found.map_or_else(unknown, |(_, row)| self.judged_by(row)));
                    &tail[found.map_or(1, |(length, _)| length)..]
                }
            };
        }
        gravest
    }

    fn at_least_write(&self, word: &str) -> Class {
        CATALOGUE.service.whole(&[word]).map_or(Class::Write, |row| self.class_of(row).max(Class::Write))
    }

    /// Below `services` without `rest`, a service speaks SOAP or an OGC protocol.
    fn in_soap(&self, start: usize) -> Operation<'a> {
        let path = self.path;
        let deeper = || (start..path.len()).find(|&at| is_service_type(path[at])).map(|at| at + 1);
        let end = self.service_end(start).or_else(deeper).unwrap_or(path.len());
        let soap = || match path[end..] {
            [] if self.only_gets => Operation::new(Class::Read, Content::Description, "soap"),
            [] => Operation::new(Class::Write, Content::Other, "soap"),
            _ => Operation::new(Class::Write, Content::Other, self.last),
        };
        self.in_ogc(end).unwrap_or_else(soap).of_service(start..end)
    }

    /// `tail` follows `sharing/rest`.
    fn in_portal(&self, tail: &[&'a str]) -> Operation<'a> {
        let last = tail.last().copied().unwrap_or_default();
        let row = CATALOGUE.portal.whole(tail);
        // A user's name may be any word, and so may the folders of a resource's file.
        let words = tail.iter().enumerate().filter(|(at, _)| !(*at == 2 && tail[1] == "users"));
        let mut words = words.map(|(_, word)| *word).take_while(|word| !(*word == "resources" && last.contains('.')));
        let (class, content) = match row {
            _ if tail.is_empty() => (Class::Read, Content::Description),
            _ if row.is_none_or(|row| row.has_wildcard) && words.any(reveals_secret) => {
                (Class::Credential, Content::Other)
            }
            Some(row) => (self.class_of(row), row.content),
            None => (Class::Write, Content::Description),
        };
        let area = match (class, tail) {
            (Class::Read, ["portals", _] | ["accounts", "self"]) => Area::PortalSelf,
            (Class::Write, ["content", .., "additem" | "update"]) => Area::ItemEdit,
            _ => Area::General,
        };
        Operation { area, ..Operation::new(class, content, last) }
    }
}

fn is_service_type(word: &str) -> bool {
    word.ends_with("server") && CATALOGUE.types.contains_key(word)
}

fn reveals_secret(word: &str) -> bool {
    CATALOGUE.secrets.whole(&[word]).is_some()
}

fn is_number(segment: &str) -> bool {
    segment.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-')
}
