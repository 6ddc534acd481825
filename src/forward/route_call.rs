//! What every step on a route may know.

use crate::{
    arcgis::operation::Operation,
    config::Route,
    gateway::{Admission, Caller, Gateway, Pools},
    policy::routing::Target,
};

#[derive(Clone, Copy)]
pub struct RouteCall<'a> {
    pub gateway: &'a Gateway,
    pub pools: &'a Pools,
    pub admission: &'a Admission,
    pub target: &'a Target<'a>,
    pub operation: &'a Operation<'a>,
}

impl<'a> RouteCall<'a> {
    pub fn caller(self) -> &'a Caller {
        &self.admission.caller
    }

    pub fn route(self) -> &'a Route {
        self.target.route
    }
}
