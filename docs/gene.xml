<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model name="gene_network" substanceUnits="item" extentUnits="item" sboTerm="SBO:0000063">
    <listOfCompartments>
      <compartment id="compartment" spatialDimensions="3" size="1" constant="true" />
    </listOfCompartments>
    <listOfSpecies>
      <species id="M" compartment="compartment" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" />
      <species id="P" compartment="compartment" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" />
      <species id="D" compartment="compartment" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" />
    </listOfSpecies>
    <listOfParameters>
      <parameter id="transcription" value="25" constant="true" />
      <parameter id="translation" value="1000" constant="true" />
      <parameter id="dimerisation" value="0.001" constant="true" />
      <parameter id="mrna_decay" value="0.1" constant="true" />
      <parameter id="protein_decay" value="1" constant="true" />
    </listOfParameters>
    <listOfReactions>
      <reaction id="reaction1" name="transcription" reversible="false">
        <listOfProducts>
          <speciesReference species="M" stoichiometry="1" constant="true" />
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <ci>transcription</ci>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction2" name="translation" reversible="false">
        <listOfReactants>
          <speciesReference species="M" stoichiometry="1" constant="true" />
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="M" stoichiometry="1" constant="true" />
          <speciesReference species="P" stoichiometry="1" constant="true" />
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times />
              <ci>translation</ci>
              <ci>M</ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction3" name="dimerisation" reversible="false">
        <listOfReactants>
          <speciesReference species="P" stoichiometry="2" constant="true" />
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="D" stoichiometry="1" constant="true" />
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times />
              <ci>dimerisation</ci>
              <ci>P</ci>
              <apply>
                <plus />
                <ci>P</ci>
                <cn>-1</cn>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction4" name="mrna_decay" reversible="false">
        <listOfReactants>
          <speciesReference species="M" stoichiometry="1" constant="true" />
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times />
              <ci>mrna_decay</ci>
              <ci>M</ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction5" name="protein_decay" reversible="false">
        <listOfReactants>
          <speciesReference species="P" stoichiometry="1" constant="true" />
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times />
              <ci>protein_decay</ci>
              <ci>P</ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
