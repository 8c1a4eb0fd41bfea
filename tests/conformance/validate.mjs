// In: a list of resources. Out: for each, what the two validators find wrong.
// Medplum's checks invariants, and the fhir package's checks codes.
import { json } from 'node:stream/consumers';
import { validateResource } from '@medplum/core';
import fhir from 'fhir';
import './definitions.mjs';

const second = new fhir.Fhir();
const isError = (issue) => ['error', 'fatal'].includes(issue.severity);

function medplumErrors(resource) {
  try {
    return validateResource(resource).filter(isError);
  } catch (error) {
    return error.outcome?.issue ?? [String(error)];
  }
}

const findings = (await json(process.stdin)).map((resource) => ({
  medplum: medplumErrors(resource),
  fhir: second.validate(resource, { errorOnUnexpected: true }).messages.filter(isError),
}));
console.log(JSON.stringify(findings));
