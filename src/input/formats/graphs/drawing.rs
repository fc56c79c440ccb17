//! A graph whose edges refer to its own nodes, any of whose attributes may be the agents' ids.

use std::collections::{BTreeMap, HashMap, HashSet};

use crate::error::quoted;

#[derive(Default)]
pub struct Drawing {
    pub format: &'static str,
    /// The nodes have no ids but their places.
    pub is_numbered: bool,
    pub size: u32,
    /// With their weights.
    pub edges: Vec<([u32; 2], f64)>,
    places: HashMap<String, u32>,
    attributes: BTreeMap<String, HashMap<u32, String>>,
}

/// Whether an edge's attribute of this name is its weight.
pub fn is_weight(name: &str) -> bool {
    ["weight", "value", "sign", "trust", "rating"].iter().any(|usual| name.eq_ignore_ascii_case(usual))
}

pub fn weight(text: &str) -> Result<f64, String> {
    text.trim().parse().map_err(|_| format!("the weight {} is no number", quoted(text)))
}

impl Drawing {
    pub fn new(format: &'static str) -> Self {
        Self { format, ..Self::default() }
    }

    /// The place of the node with an id.
    pub fn node(&mut self, id: &str) -> u32 {
        let place = *self.places.entry(id.into()).or_insert(self.size);
        self.size = self.places.len() as u32;
        place
    }

    pub fn describe(&mut self, node: u32, attribute: &str, value: &str) {
        self.attributes.entry(attribute.to_lowercase()).or_default().insert(node, value.trim().into());
    }

    /// The ways to name every node, the likeliest first: labels and names, the ids, and other attributes.
    pub fn namings(&self) -> Vec<Vec<String>> {
        let mut ids = vec![String::new(); self.places.len()];
        self.places.iter().for_each(|(id, &place)| ids[place as usize].clone_from(id));
        let naming = |values: &HashMap<u32, String>| {
            let distinct: HashSet<&String> = values.values().filter(|value| !value.is_empty()).collect();
            let name = |node: u32| values.get(&node).or(ids.get(node as usize)).cloned();
            (distinct.len() == values.len() && 2 * values.len() > self.size as usize)
                .then(|| (0..self.size).map(name).collect())?
        };
        let attributes = |are_names: bool| {
            let named =
                self.attributes.iter().filter(move |(name, _)| ["label", "name"].contains(&&***name) == are_names);
            named.filter_map(|(_, values)| naming(values))
        };
        attributes(true).chain((!self.is_numbered).then(|| ids.clone())).chain(attributes(false).take(6)).collect()
    }
}
