//! Reads a request's parameters, wherever they stand: in the query, in a form or in a multipart body.

use std::{borrow::Cow, ops::Range};

use bytes::Bytes;

use super::{
    Kind, Problem,
    budget::Reservation,
    form::{self, Name},
    spool::{BufferedBody, NewBytes, Splice},
    threads::COMPUTING,
};

/// For all values together. It is above the 10 MB that a portal takes as an item's text.
const MAX_VALUES_LEN: u64 = 32 << 20;
/// A value is held before and after an edit, and is longer afterwards if its new URLs are.
const COPIES: u64 = 4;
const CHUNK: usize = 64 << 10;

enum Place {
    /// The number of a pair.
    Query(usize),
    Form(Range<u64>),
    Part(Range<u64>),
}

struct Parameter {
    place: Place,
    value: Vec<u8>,
    is_changed: bool,
}

/// The decoded values of the parameters with some names, in the order of the request.
pub struct Parameters {
    found: Vec<Parameter>,
    is_complete: bool,
    memory: Reservation,
}

/// The new values of those that were changed, ready to be sent.
#[derive(Default)]
pub struct ParameterChanges {
    changed: Vec<(Place, Vec<NewBytes>)>,
    _memory: Option<Reservation>,
}

impl Parameters {
    pub async fn read(
        names: &[Name],
        query: &str,
        body: Option<&BufferedBody>,
        mut memory: Reservation,
    ) -> Result<Self, Problem> {
        let mut found = Vec::new();
        for (number, pair) in form::pairs(query).enumerate() {
            if pair.known_name().is_some_and(|name| names.contains(&name)) {
                found.push(Parameter { place: Place::Query(number), value: pair.value().into(), is_changed: false });
            }
        }
        let Some(body) = body else { return Ok(Self { found, is_complete: true, memory }) };
        let mut total = 0;
        for field in &body.fields {
            if !names.contains(&field.name) {
                continue;
            }
            let (range, room) = (field.range.clone(), MAX_VALUES_LEN - total);
            if !memory.try_grow_to(COPIES * (total + room.min(range.end - range.start))) {
                return Err(Problem::new(
                    Kind::NoRoom,
                    "Too many large web maps are being saved or printed. Nothing was sent.",
                ));
            }
            let value = read_value(body, range.clone(), room).await?;
            total += value.len() as u64;
            let place = if body.is_form { Place::Form(range) } else { Place::Part(range) };
            found.push(Parameter { place, value, is_changed: false });
        }
        Ok(Self { found, is_complete: body.is_understood, memory })
    }

    /// False if the server might find further parameters in a part of the body that arcgate could not read.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// Replaces each value for which `edit` gives a new one. `edit` may keep notes in `state`, which is handed back.
    pub async fn edit<S: Send + 'static>(
        self,
        mut state: S,
        edit: fn(&mut S, &[u8]) -> Option<Vec<u8>>,
    ) -> Result<(Self, S), Problem> {
        if self.found.is_empty() {
            return Ok((self, state));
        }
        self.on_another_thread(move |mut parameters| {
            for parameter in &mut parameters.found {
                if let Some(edited) = edit(&mut state, &parameter.value) {
                    parameter.value = edited;
                    parameter.is_changed = true;
                }
            }
            (parameters, state)
        })
        .await
    }

    pub async fn into_changes(self) -> Result<ParameterChanges, Problem> {
        if !self.found.iter().any(|parameter| parameter.is_changed) {
            return Ok(ParameterChanges::default());
        }
        self.on_another_thread(|Self { found, memory, .. }| {
            let changed = found.into_iter().filter(|parameter| parameter.is_changed).map(Parameter::into_chunks);
            ParameterChanges { changed: changed.collect(), _memory: Some(memory) }
        })
        .await
    }

    /// A large value takes long enough to hold up a worker's other requests.
    async fn on_another_thread<T: Send + 'static>(
        self,
        work: impl FnOnce(Self) -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let done = COMPUTING.run(self.memory.caller(), move || work(self)).await;
        done.map_err(|_| Problem::new(Kind::Internal, "arcgate could not rewrite the request. Nothing was sent."))
    }
}

impl Parameter {
    fn into_chunks(self) -> (Place, Vec<NewBytes>) {
        let value = Bytes::from(self.value);
        let chunks = value.chunks(CHUNK).map(|chunk| match self.place {
            Place::Part(_) => NewBytes::AsGiven(value.slice_ref(chunk)),
            Place::Query(_) | Place::Form(_) => NewBytes::form_value(value.slice_ref(chunk)),
        });
        let chunks = chunks.collect();
        (self.place, chunks)
    }
}

/// Decodes a form's value piece by piece, because it can be three times as long before.
async fn read_value(body: &BufferedBody, mut range: Range<u64>, limit: u64) -> Result<Vec<u8>, Problem> {
    let mut value = Vec::with_capacity(limit.min(range.end - range.start) as usize);
    while !range.is_empty() {
        let mut piece = body.read(range.start..range.end.min(range.start + 4 * CHUNK as u64)).await?;
        if range.start + (piece.len() as u64) < range.end {
            // An escape that the piece cuts in two goes with the next.
            let cut = (piece.len() - 2..piece.len()).find(|&at| piece[at] == b'%');
            piece.truncate(cut.unwrap_or(piece.len()));
        }
        range.start += piece.len() as u64;
        let decoded = if body.is_form { form::decode(&piece) } else { Cow::from(&piece[..]) };
        if (value.len() + decoded.len()) as u64 > limit {
            return Err(Problem::new(
                Kind::BodyTooLarge,
                "A web map or an item's text may have at most 32 MiB, because its URLs are rewritten. \
                 Upload it as a file.",
            ));
        }
        value.extend_from_slice(&decoded);
    }
    Ok(value)
}

impl ParameterChanges {
    /// The query that the parameters were read from, with their new values.
    pub fn query<'a>(&self, query: &'a str) -> Cow<'a, str> {
        if self.changed.is_empty() {
            return query.into();
        }
        let pairs = form::pairs(query).enumerate().map(|(number, pair)| {
            match self.changed.iter().find(|(place, _)| matches!(place, Place::Query(at) if *at == number)) {
                Some((_, chunks)) => {
                    pair.with_encoded_value(&chunks.iter().flat_map(NewBytes::bytes).collect::<Vec<_>>())
                }
                None => pair.raw.into(),
            }
        });
        pairs.collect::<Vec<_>>().join("&").into()
    }

    pub fn splices(&self) -> impl Iterator<Item = Splice> {
        self.changed.iter().filter_map(|(place, chunks)| match place {
            Place::Query(_) => None,
            Place::Form(range) | Place::Part(range) => Some((range.clone(), chunks.clone())),
        })
    }
}
