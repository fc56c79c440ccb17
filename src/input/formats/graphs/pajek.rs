//! Pajek: a section of vertices, numbered from 1, and then sections of edges between the numbers.

use super::drawing::{Drawing, weight};
use crate::error::quoted;

pub fn parse(text: &str, drawing: &mut Drawing) -> Result<(), String> {
    let (mut section, mut row) = (String::new(), 0);
    drawing.is_numbered = true;
    for line in text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty() && !line.starts_with(['%', '#']))
    {
        let (words, size) = (line.split_whitespace().collect::<Vec<_>>(), drawing.size);
        let vertex = |word: &str| {
            let number = word.parse::<u32>().ok().filter(|number| (1..=size).contains(number));
            number.map(|number| number - 1).ok_or_else(|| format!("{} is no vertex from 1 to {size}", quoted(word)))
        };
        if line.starts_with('*') {
            (section, row) = (words[0].to_lowercase(), 0);
        }
        match (&*section, &words[1..]) {
            ("*vertices", [_, _, ..]) if line.starts_with('*') => {
                return Err("it has two modes, and so is a bipartite graph, and none of agents".into());
            }
            ("*vertices", [count]) if line.starts_with('*') && size == 0 => {
                drawing.size = count.parse().map_err(|_| "the number of vertices is no number")?;
            }
            ("*network" | "*edges" | "*arcs" | "*edgeslist" | "*arcslist" | "*matrix", _) if line.starts_with('*') => {}
            ("*vertices", _) if line.starts_with('*') => {
                return Err("it holds several networks, or no number of vertices".into());
            }
            ("*vertices", rest) => {
                let in_quotes =
                    line[words[0].len()..].trim_start().strip_prefix('"').and_then(|rest| rest.split('"').next());
                let node = vertex(words[0])?;
                // Pajek itself names each vertex after its number where it has no names.
                let label = in_quotes.or(rest.first().copied()).filter(|label| *label != format!("v{}", words[0]));
                label.into_iter().for_each(|label| drawing.describe(node, "label", label));
            }
            ("*edges" | "*arcs", [other, rest @ ..]) => {
                let weight = rest.first().and_then(|word| weight(word).ok()).unwrap_or(1.0);
                drawing.edges.push(([vertex(words[0])?, vertex(other)?], weight));
            }
            ("*edgeslist" | "*arcslist", others) => {
                for other in others {
                    drawing.edges.push(([vertex(words[0])?, vertex(other)?], 1.0));
                }
            }
            ("*matrix", _) if words.len() == size as usize && row < size => {
                for (column, word) in (0..).zip(&words) {
                    drawing.edges.extend(Some(([row, column], weight(word)?)).filter(|edge| edge.1 != 0.0));
                }
                row += 1;
            }
            _ => return Err(format!("the line {} is not understood", quoted(line))),
        }
    }
    Ok(())
}
