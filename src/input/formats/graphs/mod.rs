//! The graph formats that are no tables. One worker reads such a file whole.

mod drawing;
mod gml;
mod graphml;
mod pajek;

use std::io::Read;

pub use drawing::Drawing;

use crate::input::sources::decode;

const MAX_BYTES: u64 = 2 << 30;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Gml,
    GraphMl,
    Pajek,
}

/// The format of a text that starts so. One that is known and not read is an error.
pub fn recognise(head: &[u8]) -> Result<Option<Format>, String> {
    let text = decode(&head[..head.len().min(1 << 14)]).to_lowercase();
    let lines = || text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with(['#', '%']));
    let (first, words) =
        (lines().next().unwrap_or_default(), lines().flat_map(str::split_whitespace).collect::<Vec<_>>());
    let is_gml = words.iter().take(60).any(|word| word.starts_with("graph["))
        || words.windows(2).take(60).any(|pair| pair[0] == "graph" && pair[1].starts_with('['));
    let other = match words[..] {
        _ if first.starts_with('<') && text.contains("<graphml") => return Ok(Some(Format::GraphMl)),
        _ if first.starts_with("*vertices") || first.starts_with("*network") => return Ok(Some(Format::Pajek)),
        _ if first.starts_with('<') && text.contains("<gexf") => "GEXF",
        _ if first.starts_with("<?xml") => "XML of an unknown kind",
        ["strict" | "digraph" | "graph", ..] if words.iter().take(4).any(|word| word.contains('{')) => "Graphviz DOT",
        _ if is_gml => return Ok(Some(Format::Gml)),
        _ if first.starts_with("nodedef>") => "GDF",
        ["dl", second, ..] if second == "n" || second.starts_with("n=") => "UCINET DL",
        _ if lines()
            .find(|line| !line.starts_with('c'))
            .is_some_and(|line| ["p edge ", "p sp "].iter().any(|p| line.starts_with(p))) =>
        {
            "DIMACS"
        }
        _ if first.starts_with('{') && (text.contains("\"nodes\"") && text.contains("\"directed\"")) => {
            "node-link JSON"
        }
        _ => return Ok(None),
    };
    Err(format!(
        "this graph is in {other}, which is not read; give --graph a list of pairs, or GraphML, as Gephi and NetworkX can write"
    ))
}

pub fn read(format: Format, source: impl Read) -> Result<Drawing, String> {
    let mut bytes = Vec::new();
    if source.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(|cause| cause.to_string())? as u64 > MAX_BYTES {
        return Err(format!("a graph in this format may have {} GiB; give --graph a list of pairs", MAX_BYTES >> 30));
    }
    let text = decode(&bytes);
    let (name, parse): (_, fn(&str, &mut Drawing) -> _) = match format {
        Format::Gml => ("GML", gml::parse),
        Format::GraphMl => ("GraphML", graphml::parse),
        Format::Pajek => ("Pajek", pajek::parse),
    };
    let mut drawing = Drawing::new(name);
    parse(text.trim_start_matches('\u{feff}'), &mut drawing)
        .map_err(|problem| format!("cannot be read as {name}: {problem}; mend it, or give --graph a list of pairs"))?;
    Ok(drawing)
}
