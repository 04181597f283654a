//! Merges the slices of one service into targets.

use std::collections::{BTreeMap, BTreeSet};

use covey_config::Target;
use k8s_openapi::api::discovery::v1::{Endpoint, EndpointSlice};
use kube::ResourceExt;

use crate::feed::address;

pub(super) struct Slices<'a> {
    port_name: Option<&'a str>,
    by_name: BTreeMap<String, EndpointSlice>,
}

impl<'a> Slices<'a> {
    pub fn new(port_name: Option<&'a str>) -> Self {
        Self { port_name, by_name: BTreeMap::new() }
    }

    pub fn replace(&mut self, slices: Vec<EndpointSlice>) {
        self.by_name = slices.into_iter().map(|slice| (slice.name_any(), slice)).collect();
    }

    pub fn put(&mut self, slice: EndpointSlice) -> &EndpointSlice {
        let name = slice.name_any();
        self.by_name.insert(name.clone(), slice);
        &self.by_name[&name]
    }

    pub fn remove(&mut self, slice: EndpointSlice) -> EndpointSlice {
        self.by_name.remove(&slice.name_any());
        slice
    }

    /// The ready endpoints. If there are none, those that still serve while they terminate are better than nothing.
    pub fn targets(&self) -> Result<Vec<Target>, String> {
        let all_ports = || self.by_name.values().flat_map(ports);
        // One name for all slices, which may list their ports in different orders.
        let Some(name) = self.port_name.or(all_ports().next().map(|(name, _)| name)) else { return Ok(Vec::new()) };
        let names: BTreeSet<_> = all_ports().map(|(name, _)| name).collect();
        if !names.is_empty() && !names.contains(name) {
            return Err(format!("the service has no TCP port named {name:?}, only {names:?}"));
        }
        let (mut ready, mut leaving) = (Vec::new(), Vec::new());
        for slice in self.by_name.values() {
            let Some((_, port)) = ports(slice).find(|(other, _)| *other == name) else { continue };
            for endpoint in &slice.endpoints {
                let conditions = endpoint.conditions.clone().unwrap_or_default();
                match conditions.terminating {
                    Some(true) if conditions.serving != Some(false) => leaving.extend(target(endpoint, port)),
                    Some(false) | None if conditions.ready != Some(false) => ready.extend(target(endpoint, port)),
                    _ => {}
                }
            }
        }
        Ok(if ready.is_empty() { leaving } else { ready })
    }
}

fn ports(slice: &EndpointSlice) -> impl Iterator<Item = (&str, u16)> {
    let tcp = slice.ports.iter().flatten().filter(|port| port.protocol.as_deref().is_none_or(|name| name == "TCP"));
    tcp.filter_map(|port| Some((port.name.as_deref().unwrap_or_default(), port.port?.try_into().ok()?)))
}

/// Kubernetes gives no meaning to an endpoint's further addresses.
fn target(endpoint: &Endpoint, port: u16) -> Option<Target> {
    let pod = endpoint.target_ref.as_ref().and_then(|pod| pod.name.clone());
    let facts = [("pod", pod), ("node", endpoint.node_name.clone()), ("zone", endpoint.zone.clone())];
    let metadata = facts.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect();
    Some(Target { metadata, ..Target::at(address(endpoint.addresses.first()?, port)?) })
}
