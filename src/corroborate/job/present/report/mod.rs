//! Builds `report.html`. The page opens with the labels and what needs attention, and ends with how the fit went.
//!
//! Every list on it is cut short, so that it stays under 2 MB for any input. All workers must take part in building it,
//! but only the page of worker 0 is complete.

mod answer;
mod blocs;
mod fit;
mod flag_changes;
mod links;
mod lists;

use corroborate_core::error::Result;
use corroborate_mesh::Mesh;

use super::Description;
use crate::job::run::Fitted;
use crate::output::Page;
pub use fit::origin;

/// Turns a line of the log into a sentence, with a capital letter and a full stop.
fn sentence(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).chain(['.']).collect()
}

/// Cuts an id or a name short before it is sent to worker 0. The page shows even less of it.
fn short(id: impl ToString) -> String {
    id.to_string().chars().take(200).collect()
}

/// Adds all sections about one fit to `page`.
pub fn describe(mesh: &mut Mesh, page: &mut Page, fitted: &Fitted, described: &Description) -> Result<()> {
    let data = &*fitted.engine.data;
    answer::add(mesh, page, fitted, described)?;
    fitted.flag_changes.iter().try_for_each(|changes| flag_changes::add(mesh, page, changes))?;
    blocs::add(mesh, page, &fitted.engine, described)?;
    lists::events(mesh, page, data, described)?;
    lists::agents(mesh, page, &fitted.engine, described)?;
    page.heading("Communities").paragraph("A community is a group of agents who report in the same way.");
    links::communities(mesh, page, data, described)?;
    fit::confusions(page, data, described);
    fit::graph(page, described);
    fit::agreement(page, &described.agreement);
    fit::what_was_read(page, data, &fitted.account);
    fit::convergence(page, fitted);
    Ok(())
}

/// Returns the whole page of one fit.
pub fn page(mesh: &mut Mesh, fitted: &Fitted, described: &Description) -> Result<String> {
    let mut page = Page::new(&format!("corroborate: {}", fitted.engine.settings.values().method));
    page.paragraph(&origin(fitted));
    describe(mesh, &mut page, fitted, described)?;
    Ok(page.finish())
}
