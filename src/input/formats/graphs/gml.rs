//! GML: keys, each followed by a value or by a list in square brackets.

use super::drawing::{Drawing, is_weight, weight};

/// Words, brackets, and strings with their quotes.
fn tokens(mut text: &str) -> impl Iterator<Item = Result<&str, String>> {
    std::iter::from_fn(move || {
        text = text.trim_start();
        while text.starts_with('#') {
            text = text.split_once(['\n', '\r']).map_or("", |(_, rest)| rest.trim_start());
        }
        let length = match text.chars().next()? {
            '[' | ']' => Some(1),
            '"' => text[1..].find('"').map(|inside| inside + 2),
            _ => Some(text.find(|c: char| c.is_whitespace() || c == '[' || c == ']').unwrap_or(text.len())),
        };
        let token;
        (token, text) = text.split_at(length.unwrap_or(text.len()));
        Some(length.map(|_| token).ok_or_else(|| "a string never closes".into()))
    })
}

pub fn parse(text: &str, drawing: &mut Drawing) -> Result<(), String> {
    let (mut tokens, mut open, mut fields) = (tokens(text), Vec::new(), Vec::<(&str, String)>::new());
    while let Some(key) = tokens.next().transpose()? {
        if key == "]" {
            let field = |name: &str| {
                let found = fields.iter().find(|field| field.0 == name);
                found.map(|field| &field.1).ok_or_else(|| format!("a node or an edge has no {name}"))
            };
            match open[..] {
                [] => return Err("a bracket closes that was never opened".into()),
                [_, "node"] => {
                    let node = drawing.node(field("id")?);
                    fields
                        .iter()
                        .filter(|field| field.0 != "id")
                        .for_each(|(key, value)| drawing.describe(node, key, value));
                }
                [_, "edge"] => {
                    let ends = [drawing.node(field("source")?), drawing.node(field("target")?)];
                    let mut weights = fields.iter().filter(|field| is_weight(field.0)).map(|field| weight(&field.1));
                    drawing.edges.push((
                        ends,
                        weights.try_fold(1.0, |least: f64, weight| weight.map(|weight| least.min(weight)))?,
                    ));
                }
                _ => {}
            }
            (open.len() == 2).then(|| fields.clear());
            open.pop();
            continue;
        }
        match tokens.next().transpose()?.ok_or("it ends too soon")? {
            "[" => open.push(key),
            value if open.len() == 2 => {
                let value = value.trim_matches('"');
                fields.push((key, quick_xml::escape::unescape(value).unwrap_or(value.into()).into()));
            }
            _ => {}
        }
    }
    if open.is_empty() { Ok(()) } else { Err("it ends too soon".into()) }
}
