//! Who asks: a person, by their cookie or their key, or else a visitor at some address.

use std::{net::IpAddr, sync::Arc};

use crate::{arcgis::portal::Person, http::CallerId, session::Entry};

#[derive(Clone)]
pub struct Caller {
    /// Whom limits and budgets count.
    pub id: CallerId,
    pub address: IpAddr,
    /// None for a visitor.
    pub session: Option<Arc<Entry>>,
}

impl Caller {
    pub fn visitor(address: IpAddr) -> Self {
        Self { id: CallerId::of_address(address), address, session: None }
    }

    pub fn signed_in(session: Arc<Entry>, address: IpAddr) -> Self {
        let id = session.record().sign_in.as_ref().map(|sign_in| CallerId::of_person(&sign_in.person.username));
        Self { id: id.unwrap_or_else(|| CallerId::of_address(address)), address, session: Some(session) }
    }

    /// Looks at the person as the portal last described them. None for a visitor.
    pub fn with_person<T>(&self, look: impl FnOnce(&Person) -> T) -> Option<T> {
        self.session.as_ref()?.record().sign_in.as_ref().map(|sign_in| look(&sign_in.person))
    }
}
