// The few terms that carry most of the choice, and how much of it.
import { byId, count, counted, element, named, percent } from "./dom.js";

/** @param {{terms: {term: string, favours: string, against: string, share: number}[], share: number | null, of: number} | null} leading */
export function showLeading(leading) {
  if (!leading) return byId("leading").replaceChildren();
  const { terms, share, of } = leading;
  if (share == null) return byId("leading").replaceChildren(element("p", "", "Its models expect the same arm to be best for all recent users."));
  const lines = terms.map((each) => element("li", "", element("strong", "", each.term), ` speaks for ${named(each.favours)} and against ${named(each.against)}. `, element("small", "", `${percent(each.share, 2)} so far`)));
  const few = terms.length < of ? `${count(terms.length)} of its ${counted(of, "term")}` : `Its ${counted(of, "term")}`;
  const text = `${few} ${terms.length === 1 ? "carries" : "carry"} ${percent(share, 2)} of what the models expect to gain by choosing for each user:`;
  byId("leading").replaceChildren(element("p", "", text), element("ol", "", ...lines));
}
