//! Builds one HTML page that needs no network and runs no script. All text passes through [`escaped`].

use std::fmt::Write;

const STYLE: &str = "\
body{font:15px/1.45 system-ui,sans-serif;color:#1c2330;background:#fff;max-width:62rem;margin:2rem auto;padding:0 1rem}\
h1{font-size:1.6rem}h2{font-size:1.15rem;margin-top:2.2rem;border-bottom:1px solid #d8dce4}\
.scroll{overflow-x:auto}table{border-collapse:collapse;font-variant-numeric:tabular-nums}\
th,td{padding:.15rem 1.2rem .15rem 0;text-align:left;vertical-align:top;unicode-bidi:plaintext}\
th{color:#566074;font-weight:600}tbody tr{border-top:1px solid #eceef2}li,p{overflow-wrap:anywhere}\
svg{max-width:100%;height:auto}.cards{display:flex;flex-wrap:wrap;gap:1.2rem 2rem}\
.cards>*{max-width:100%}.drawing{width:340px}.drawing figcaption{font-size:13px;color:#566074}\
.tall{max-height:25.2rem;overflow-y:auto;margin-top:.8rem}.cards:has(.tall) .drawing{margin-top:.8rem}\
figure{margin:0;max-width:100%;overflow-x:auto}figcaption{margin-bottom:.3rem}\
.heat{font-size:11px}.heat td,.heat th{padding:.3rem .35rem;text-align:center;border:1px solid #fff;white-space:nowrap}\
.bars{width:100%}.bars th,.bars td{padding-right:.7rem;vertical-align:middle}\
.bars td:first-child{min-width:5rem;overflow-wrap:anywhere}.bars .wide{width:32%;min-width:4rem}.bars .wide:only-of-type{width:60%}\
.bar{display:flex;height:1.15rem;font-size:11px;line-height:1.15rem}\
.bar span{overflow:hidden;text-align:center;white-space:nowrap}\
.key{display:flex;flex-wrap:wrap;gap:.2rem 1.2rem;margin:.5rem 0}\
.key i{display:inline-block;width:.8em;height:.8em;margin-right:.35em}h3{font-size:1rem;margin:1.6rem 0 .3rem}\
@media(max-width:40rem){table{font-size:12px}th,td{padding-right:.6rem}td{white-space:nowrap}\
.bars td{white-space:normal}.bars th,.bars td{padding-right:.4rem}.bars td:first-child{min-width:3rem}}";

/// The colour of a segment of a bar, and that of the number written on it.
#[derive(Clone, Copy)]
pub struct Shade {
    pub(super) fill: &'static str,
    ink: &'static str,
}

impl Shade {
    pub const BLUE: Self = Self { fill: "#0072b2", ink: "#fff" };
    pub const PALE_BLUE: Self = Self { fill: "#9ccbe8", ink: "#1c2330" };
    pub const ORANGE: Self = Self { fill: "#d55e00", ink: "#fff" };
    pub const GREY: Self = Self { fill: "#c9ced8", ink: "#1c2330" };
}

/// A row of a bar chart: some cells of text, followed by stacked bars. Each bar has a count for every shade.
pub struct BarRow {
    pub texts: Vec<String>,
    pub bars: Vec<Vec<u64>>,
}

/// Returns a table cell with a stacked bar. The bar would fill the cell if its `counts` added up to `full`.
fn bar(counts: &[u64], key: &[(Shade, &str)], full: u64) -> String {
    let mut markup = String::from("<td class=wide><div class=bar>");
    for (&count, (Shade { fill, ink }, name)) in counts.iter().zip(key).filter(|(count, _)| **count > 0) {
        let width = 100.0 * count as f64 / full as f64;
        // A number that does not fit in its segment is shown only in the tooltip.
        let text = if width > 4.0 + 3.0 * f64::from(count.ilog10() + 1) { count.to_string() } else { String::new() };
        let title = escaped(name, 60);
        _ = write!(
            markup,
            "<span title=\"{title}: {count}\" style=\"width:{width:.2}%;background:{fill};color:{ink}\">{text}</span>"
        );
    }
    markup + "</div>"
}

/// Cuts text to `limit` characters, and escapes everything that a browser would interpret.
pub fn escaped(text: &str, limit: usize) -> String {
    let mut out = String::new();
    for c in corroborate_core::error::printable(text).chars().take(limit) {
        match c {
            '&' | '<' | '>' | '"' | '\'' => _ = write!(out, "&#{};", u32::from(c)),
            c => out.push(c),
        }
    }
    if text.chars().count() > limit { out + "…" } else { out }
}

/// Escapes each text, and puts an opening `tag` before it. HTML needs no closing tags for cells and list items.
fn each_in(tag: &str, texts: &[impl AsRef<str>], limit: usize) -> String {
    texts.iter().map(|text| format!("<{tag}>{}", escaped(text.as_ref(), limit))).collect()
}

/// A page that is built from top to bottom.
pub struct Page(String);

impl Page {
    pub fn new(title: &str) -> Self {
        let title = escaped(title, 200);
        Self(format!(
            "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content=\"width=device-width\">\
             <meta http-equiv=Content-Security-Policy content=\"default-src 'none';style-src 'unsafe-inline'\">\
             <title>{title}</title><style>{STYLE}</style><h1>{title}</h1>\n"
        ))
    }

    /// Appends markup without escaping it. Use this only for markup that this crate has made, such as a chart.
    pub fn markup(&mut self, markup: &str) -> &mut Self {
        self.0.push_str(markup);
        self
    }

    pub fn heading(&mut self, text: &str) -> &mut Self {
        self.markup(&format!("<h2>{}</h2>\n", escaped(text, 200)))
    }

    pub fn subheading(&mut self, text: &str) -> &mut Self {
        self.markup(&format!("<h3>{}</h3>\n", escaped(text, 200)))
    }

    pub fn list(&mut self, items: &[String]) -> &mut Self {
        self.markup(&format!("<ul>{}</ul>\n", each_in("li", items, 1200)))
    }

    /// Appends stacked bars that share one scale, below a `key` to their shades. They are laid out as a table, so
    /// unlike an SVG chart they fit a screen of any width.
    pub fn bars(&mut self, key: &[(Shade, &str)], header: &[&str], rows: &[BarRow]) -> &mut Self {
        let full = rows.iter().flat_map(|row| &row.bars).map(|counts| counts.iter().sum()).max().unwrap_or(1);
        self.markup("<div class=key>");
        for (shade, name) in key {
            _ = write!(self.0, "<span><i style=\"background:{}\"></i>{}</span>", shade.fill, escaped(name, 60));
        }
        let cells = |row: &BarRow| {
            row.bars.iter().fold(each_in("td", &row.texts, 40), |cells, counts| cells + &bar(counts, key, full))
        };
        self.markup("</div>").scrolling_table(" class=bars", header, rows.iter().map(cells))
    }

    /// Appends a table that scrolls sideways if it is too wide. `rows` has the markup of each row's cells.
    fn scrolling_table(&mut self, class: &str, header: &[&str], rows: impl Iterator<Item = String>) -> &mut Self {
        _ = write!(self.0, "<div class=scroll><table{class}><thead><tr>{}<tbody>", each_in("th", header, 120));
        rows.fold(self, |page, cells| page.markup("<tr>").markup(&cells)).markup("</table></div>\n")
    }

    pub fn paragraph(&mut self, text: &str) -> &mut Self {
        self.markup(&format!("<p>{}</p>\n", escaped(text, 1200)))
    }

    pub fn table(&mut self, header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> &mut Self {
        self.scrolling_table("", header, rows.into_iter().map(|cells| each_in("td", &cells, 120)))
    }

    /// Appends a drawing that this crate has made, with a caption below it.
    pub fn figure(&mut self, svg: &str, caption: &str) -> &mut Self {
        self.markup(&format!(
            "<figure class=drawing>{svg}<figcaption>{}</figcaption></figure>\n",
            escaped(caption, 400)
        ))
    }

    /// Appends a square matrix of shares, shaded by value. Its rows and columns have the same `names`.
    pub fn heat_map(&mut self, caption: &str, names: &[&str], share: impl Fn(usize, usize) -> f64) -> &mut Self {
        let (caption, header) = (escaped(caption, 200), each_in("th", names, 10));
        _ = write!(self.0, "<figure><figcaption>{caption}</figcaption><table class=heat><tr><th>{header}");
        for (row, name) in names.iter().enumerate() {
            _ = write!(self.0, "<tr><th>{}", escaped(name, 10));
            for share in (0..names.len()).map(|column| share(row, column)) {
                let ink = if share > 0.65 { ";color:#fff" } else { "" };
                _ = write!(self.0, "<td style=\"background:rgb(0 90 160/{share:.2}){ink}\">{:.0}", 100.0 * share);
            }
        }
        self.markup("</table></figure>\n")
    }

    pub fn finish(self) -> String {
        self.0 + "</html>\n"
    }
}
