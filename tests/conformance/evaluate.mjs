// In: a Questionnaire, expressions by name, and responses. Out: what fhirpath.js gives for each.
import { json } from 'node:stream/consumers';
import fhirpath from 'fhirpath';
import r4 from 'fhirpath/fhir-context/r4/index.js';

const { questionnaire, expressions, responses } = await json(process.stdin);
const compiled = Object.entries(expressions).map(([name, text]) => [name, fhirpath.compile(text, r4)]);
const started = performance.now();
const scores = responses.map((resource) =>
  Object.fromEntries(compiled.map(([name, run]) => [name, run(resource, { resource, questionnaire })[0] ?? null])),
);
console.log(JSON.stringify({ scores, seconds: (performance.now() - started) / 1000 }));
