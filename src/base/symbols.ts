/** The key of a property that another module keeps under a private symbol. */
export function symbolOn(target: object, description: string): symbol | undefined {
  return Object.getOwnPropertySymbols(target).find((key) => key.description === description);
}
